"""The Gibbs and Metropolis steps of the mixed-response model."""
