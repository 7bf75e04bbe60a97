"""Linear latent variable models with Gaussian responses, at one or two levels."""
