"""Bayesian multilevel factor analysis and structural equation models on PyMC."""

from pymlfa import datasets
from pymlfa.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    Error,
    FitError,
    IdentificationWarning,
    ModelError,
    ModelSyntaxError,
    ModelWarning,
    UnsupportedError,
)
from pymlfa.factories.from_text import cfa, growth, sem
from pymlfa.factories.multilevel_factor import multilevel_factor
from pymlfa.results.parameters import parameters
from pymlfa.results.storage import load, save
from pymlfa.results.summary import summary
from pymlfa.sampling.sample import sample
from pymlfa.version import __version__

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Error",
    "FitError",
    "IdentificationWarning",
    "ModelError",
    "ModelSyntaxError",
    "ModelWarning",
    "UnsupportedError",
    "__version__",
    "cfa",
    "datasets",
    "growth",
    "load",
    "multilevel_factor",
    "parameters",
    "sample",
    "save",
    "sem",
    "summary",
]
