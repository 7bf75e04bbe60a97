"""The parameters and priors that all kinds share, and the Gaussian model at one or two levels."""
