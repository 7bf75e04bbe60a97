"""Bayesian multilevel factor analysis and structural equation models on PyMC."""

from pymlfa import datasets
from pymlfa.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    Error,
    ExportError,
    FitError,
    IdentificationWarning,
    ModelError,
    ModelSyntaxError,
    ModelWarning,
    StudyError,
    StudyWarning,
    UnsupportedError,
)
from pymlfa.factories.from_text import cfa, growth, sem
from pymlfa.factories.idfa import idfa
from pymlfa.factories.irt import random_item_irt, random_loading_irt
from pymlfa.factories.measurement.factory import measurement_error
from pymlfa.factories.mixed_response import mixed_response
from pymlfa.factories.multilevel_factor import multilevel_factor
from pymlfa.factories.poisson_cfa import poisson_cfa
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.impute import impute
from pymlfa.imputation.plots import plot_imputed, plot_missing
from pymlfa.imputation.pooling import imputations_needed, pool, pool_test
from pymlfa.results.categories import category_probabilities
from pymlfa.results.checks import ppc
from pymlfa.results.cluster_means import cluster_mean_reliability
from pymlfa.results.clusters import cluster_differences, cluster_parameters, cluster_ranks
from pymlfa.results.effect_sizes import icc, r_squared, reliability
from pymlfa.results.groups import log_likelihood, posterior_predictive
from pymlfa.results.hypotheses import hypothesis
from pymlfa.results.indices import fit_indices, residual_correlations
from pymlfa.results.parameters import parameters
from pymlfa.results.plots.clusters import plot_item_curves, plot_loading_spread, plot_ranks
from pymlfa.results.plots.estimates import plot_loadings, plot_scores
from pymlfa.results.plots.misfit import plot_ppc, plot_residuals
from pymlfa.results.plots.paths import plot_paths
from pymlfa.results.prediction import predict
from pymlfa.results.reuse import estimates_from, priors_from
from pymlfa.results.scores import factor_scores, plausible_values
from pymlfa.results.storage import load, save
from pymlfa.results.summary import summary
from pymlfa.results.variance_components import variance_test
from pymlfa.sampling.sample import sample
from pymlfa.studies.calibration import calibration
from pymlfa.studies.plots import plot_sensitivity, plot_study
from pymlfa.studies.recovery import simulation_study
from pymlfa.studies.sensitivity import sensitivity
from pymlfa.studies.simulate import simulate
from pymlfa.version import __version__

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Error",
    "ExportError",
    "FitError",
    "IdentificationWarning",
    "Imputations",
    "ModelError",
    "ModelSyntaxError",
    "ModelWarning",
    "StudyError",
    "StudyWarning",
    "UnsupportedError",
    "__version__",
    "calibration",
    "category_probabilities",
    "cfa",
    "cluster_differences",
    "cluster_mean_reliability",
    "cluster_parameters",
    "cluster_ranks",
    "datasets",
    "estimates_from",
    "factor_scores",
    "fit_indices",
    "growth",
    "hypothesis",
    "icc",
    "idfa",
    "imputations_needed",
    "impute",
    "load",
    "log_likelihood",
    "measurement_error",
    "mixed_response",
    "multilevel_factor",
    "parameters",
    "plausible_values",
    "plot_imputed",
    "plot_item_curves",
    "plot_loading_spread",
    "plot_loadings",
    "plot_missing",
    "plot_paths",
    "plot_ppc",
    "plot_ranks",
    "plot_residuals",
    "plot_scores",
    "plot_sensitivity",
    "plot_study",
    "poisson_cfa",
    "pool",
    "pool_test",
    "posterior_predictive",
    "ppc",
    "predict",
    "priors_from",
    "r_squared",
    "random_item_irt",
    "random_loading_irt",
    "reliability",
    "residual_correlations",
    "sample",
    "save",
    "sem",
    "sensitivity",
    "simulate",
    "simulation_study",
    "summary",
    "variance_test",
]
