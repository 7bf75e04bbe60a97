"""From unconstrained coordinates to the prior density and the model's matrices."""
