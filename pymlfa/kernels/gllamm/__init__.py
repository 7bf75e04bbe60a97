"""The density of a generalised linear latent and mixed model."""
