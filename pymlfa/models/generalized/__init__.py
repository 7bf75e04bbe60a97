"""The latent variable model with discrete responses, or with more than one classification."""
