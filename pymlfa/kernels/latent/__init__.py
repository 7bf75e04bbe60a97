"""The kernels of the Gaussian model at one or two levels."""
