"""Paths that differ between rows: random coefficients, and factors times covariates."""
