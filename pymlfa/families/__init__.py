"""The distributions that a response may have besides the normal, one to a file.

`base` says what a family declares, and `registry` lists them all. This folder imports neither PyMC
nor numba: whoever calls a family hands it the functions to compute with.
"""
