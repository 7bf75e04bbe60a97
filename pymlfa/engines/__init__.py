"""The ways to compute a model's posterior, and to condition on its data."""
