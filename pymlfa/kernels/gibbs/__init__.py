"""The Gibbs and Metropolis steps of the mixed-response model. `records` states that model."""
