"""Bayesian multilevel factor analysis and structural equation models on PyMC."""

import lazy_loader

# PyMC takes seconds to import, which the command line's help and `read` should not wait for.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
