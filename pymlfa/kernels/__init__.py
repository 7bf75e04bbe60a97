"""Numerical code compiled by numba, mostly log densities and their gradients.

A kernel is such a compiled function. It takes plain arrays, so it is compiled once for all models.

A name that starts with `d_` holds the derivative of the log density with respect to the rest of the
name. A function that ends in `_vjp` is a reverse pass, a vector-Jacobian product: from the
derivatives with respect to a function's outputs it computes those with respect to its inputs.
"""
