"""The kernels of models with discrete responses, or with more than one classification."""
