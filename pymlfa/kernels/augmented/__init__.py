"""Kernels for probit items whose latent responses are drawn, and then treated as Gaussian data."""
