# The public names. Type checkers read this file, and so does the lazy import.

from . import datasets
from .errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    Error,
    ExportError,
    FitError,
    IdentificationWarning,
    InterruptedWarning,
    ModelError,
    ModelSyntaxError,
    ModelWarning,
    PymlfaWarning,
    StudyError,
    StudyWarning,
    UnsupportedError,
)
from .factories.efa import efa
from .factories.from_text import cfa, growth, sem
from .factories.idfa import idfa
from .factories.imputation_model import imputation_model
from .factories.irt import random_item_irt, random_loading_irt
from .factories.measurement.factory import measurement_error
from .factories.mixed_response import mixed_response
from .factories.multilevel_factor import multilevel_factor
from .factories.multilevel_var import multilevel_var
from .factories.poisson_cfa import poisson_cfa
from .imputation.completed import Imputations
from .imputation.impute import impute
from .imputation.plots import plot_imputed, plot_imputed_means, plot_missing
from .imputation.pooled_fits import pool_fits
from .imputation.pooling import imputations_needed, pool, pool_test
from .imputation.tipping import tipping_point
from .imputation.verdict import Verdict
from .imputing import multiple_imputation
from .reading.read import read
from .reporting.report import Report, report
from .results.alignment import Alignment, alignment
from .results.categories import category_probabilities
from .results.checks import ppc
from .results.cluster_means import cluster_mean_reliability
from .results.clusters import cluster_differences, cluster_parameters, cluster_ranks
from .results.compare import compare
from .results.dynamics import networks, nonstationary_share, person_coefficients
from .results.effect_sizes import icc, r_squared, reliability
from .results.group_differences import group_differences
from .results.groups import log_likelihood, posterior_predictive
from .results.hypotheses import hypothesis
from .results.indices import fit_indices, residual_correlations
from .results.items import item_information, item_parameters
from .results.loadings import loading_matrix
from .results.modification import modification_indices
from .results.parameters import parameters
from .results.plots.clusters import plot_item_curves, plot_loading_spread, plot_ranks
from .results.plots.estimates import plot_loadings, plot_scores
from .results.plots.interaction import plot_interaction
from .results.plots.items import plot_information
from .results.plots.misfit import plot_ppc, plot_residuals
from .results.plots.networks import plot_networks
from .results.plots.paths import plot_paths
from .results.plots.traces import plot_trace
from .results.prediction import predict
from .results.reuse import estimates_from, priors_from
from .results.rotation import rotate
from .results.scores import factor_scores, plausible_values
from .results.slopes import simple_slopes
from .results.storage import load, save
from .results.summary import summary
from .results.variance_components import variance_test
from .sampling.more import sample_more
from .sampling.sample import sample
from .studies.calibration import calibration
from .studies.invariance import Invariance, invariance
from .studies.parallel_analysis import parallel_analysis, plot_scree
from .studies.plots import plot_sensitivity, plot_study
from .studies.recovery import simulation_study
from .studies.sensitivity import sensitivity
from .studies.simulate import simulate
from .version import __version__

__all__ = [
    "Alignment",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Error",
    "ExportError",
    "FitError",
    "IdentificationWarning",
    "Imputations",
    "InterruptedWarning",
    "Invariance",
    "ModelError",
    "ModelSyntaxError",
    "ModelWarning",
    "PymlfaWarning",
    "Report",
    "StudyError",
    "StudyWarning",
    "UnsupportedError",
    "Verdict",
    "__version__",
    "alignment",
    "calibration",
    "category_probabilities",
    "cfa",
    "cluster_differences",
    "cluster_mean_reliability",
    "cluster_parameters",
    "cluster_ranks",
    "compare",
    "datasets",
    "efa",
    "estimates_from",
    "factor_scores",
    "fit_indices",
    "group_differences",
    "growth",
    "hypothesis",
    "icc",
    "idfa",
    "imputation_model",
    "imputations_needed",
    "impute",
    "invariance",
    "item_information",
    "item_parameters",
    "load",
    "loading_matrix",
    "log_likelihood",
    "measurement_error",
    "mixed_response",
    "modification_indices",
    "multilevel_factor",
    "multilevel_var",
    "multiple_imputation",
    "networks",
    "nonstationary_share",
    "parallel_analysis",
    "parameters",
    "person_coefficients",
    "plausible_values",
    "plot_imputed",
    "plot_imputed_means",
    "plot_information",
    "plot_interaction",
    "plot_item_curves",
    "plot_loading_spread",
    "plot_loadings",
    "plot_missing",
    "plot_networks",
    "plot_paths",
    "plot_ppc",
    "plot_ranks",
    "plot_residuals",
    "plot_scores",
    "plot_scree",
    "plot_sensitivity",
    "plot_study",
    "plot_trace",
    "poisson_cfa",
    "pool",
    "pool_fits",
    "pool_test",
    "posterior_predictive",
    "ppc",
    "predict",
    "priors_from",
    "r_squared",
    "random_item_irt",
    "random_loading_irt",
    "read",
    "reliability",
    "report",
    "residual_correlations",
    "rotate",
    "sample",
    "sample_more",
    "save",
    "sem",
    "sensitivity",
    "simple_slopes",
    "simulate",
    "simulation_study",
    "summary",
    "tipping_point",
    "variance_test",
]
