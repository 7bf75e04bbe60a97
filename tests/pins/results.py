"""Every public function of a fit, called on the stored fits."""

import functools
import inspect
import re
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

import pymlfa as mlfa
from tests.helpers import ignoring
from tests.pins import internals
from tests.pins.digest import digest
from tests.pins.store import REFERENCE, TOLERANCE, differences

STORED_FITS = sorted(path.stem for path in REFERENCE.glob("*.nc"))
ONE_FIT_OF_EACH_KIND = [
    "format_1",
    "poisson_cfa_format_3",
    "random_loading_irt_format_3",
    "measurement_format_3",
    "mixed_format_3",
    "dynamic_format_4",
]
_QUIET = {"progressbar": False}
_SEEDED = {"progressbar": False, "random_seed": 1}
_OTHER_SEEDS = range(1, 9)

LOOSE_TOLERANCE = 1e-6
"""For what passes through a numerical maximum, or a draw from a singular covariance matrix. Those
keep about half of a double's digits: other instruction sets move them by up to 2e-8."""
_HALF_PRECISION = ("cluster_", "plot_", "compare", "fit_indices", "residual_correlations")
_HALF_PRECISION += ("alignment", "modification_indices", "rotate")


@functools.cache
def stored_fit(name):
    """Load a fit from `tests/reference`. No test may change it."""
    return mlfa.load(REFERENCE / f"{name}.nc")


def functions_of_a_fit():
    """Return the names of the public functions that compute a result from a fit."""
    public = {name: getattr(mlfa, name) for name in mlfa.__all__ if name != "sample_more"}
    return {
        name
        for name, function in public.items()
        if inspect.isfunction(function)
        for argument in inspect.signature(function).parameters.values()
        if argument.name == "fit" or "DataTree" in str(argument.annotation)
    }


def _cluster_level(fit):
    """Return the name of the lowest level above the rows, if there is one."""
    return internals.table_of_fit(fit).levels[:2][-1]


def _rows_with_gaps(fit):
    """Return some of the fit's rows, with a third of one response removed."""
    rows = internals.data_of_fit(fit).iloc[:12]
    response = "y1" if "y1" in rows else "y_gaps"
    return rows.assign(**{response: rows[response].mask(np.arange(len(rows)) % 3 == 0)})


def _first_and_last(fit):
    """Return the names of two free parameters."""
    return mlfa.parameters(fit).query("free").index[[0, -1]].tolist()


def _hypothesis(fit):
    first, second = _first_and_last(fit)
    return mlfa.hypothesis(fit, f"`{first}` > `{second}`; 2 * `{first}` == 1; exp(`{second}`)")


def _with_100_draws(fit):
    """Fit indices need that many. Points between two valid draws are valid too."""
    stored = fit["posterior"].to_dataset()
    count = 100 // stored.sizes["chain"]
    steps = np.arange(count)
    first, second = (
        stored.isel(draw=positions % stored.sizes["draw"]).assign_coords(draw=steps).astype(float)
        for positions in (steps, 3 * steps + 1)
    )
    share = xr.DataArray((steps + 1) / (count + 1), {"draw": steps})
    groups = {name: fit[name].to_dataset() for name in ("model", "data")}
    between = first + (second - first) * share
    return xr.DataTree.from_dict({"/": fit.to_dataset(), "posterior": between, **groups})


def _tipping_point(fit):
    def mean(frame):
        return {"mean": frame["y"].mean()}, [frame["y"].var() / len(frame)]

    return mlfa.tipping_point(fit, mean, "mean", {"y": [-1.0]}, m=2)


def _default_likelihood(fit):
    return mlfa.log_likelihood(fit, **_QUIET)["log_likelihood"].attrs["likelihood"]


# Each call's name starts with its function's. These run on every stored fit.
_ON_EVERY_FIT = {
    "category_probabilities": lambda fit: mlfa.category_probabilities(fit, **_QUIET),
    "cluster_parameters": lambda fit: mlfa.cluster_parameters(
        fit, level=_cluster_level(fit), **_SEEDED
    ),
    "factor_scores": lambda fit: mlfa.factor_scores(fit, **_QUIET),
    "icc": mlfa.icc,
    "log_likelihood": lambda fit: mlfa.log_likelihood(fit, **_QUIET)["log_likelihood"].dataset,
    "parameters": mlfa.parameters,
    "posterior_predictive": lambda fit: (
        mlfa.posterior_predictive(fit, draws=2, **_SEEDED)["posterior_predictive"].dataset
    ),
    "r_squared": mlfa.r_squared,
    "reliability": mlfa.reliability,
    "summary, standardized": lambda fit: mlfa.summary(fit, standardized=True),
}
# These cost more, or depend less on the model.
_ON_EACH_KIND = {
    "cluster_differences": lambda fit: mlfa.cluster_differences(fit, **_SEEDED),
    "cluster_ranks": lambda fit: mlfa.cluster_ranks(fit, **_SEEDED),
    "estimates_from": lambda fit: mlfa.estimates_from(fit, _first_and_last(fit)),
    "factor_scores, of clusters": lambda fit: mlfa.factor_scores(
        fit, level=_cluster_level(fit), effects=True, **_QUIET
    ),
    # The other likelihood is slower, and test_marginal_likelihood holds it to dense models.
    "fit_indices": lambda fit: mlfa.fit_indices(
        _with_100_draws(fit), likelihood=_default_likelihood(fit), draws=4, **_SEEDED
    ),
    "hypothesis": _hypothesis,
    "impute": lambda fit: mlfa.impute(fit, 2, **_SEEDED).to_long(),
    "impute, new rows": lambda fit: mlfa.impute(
        fit, 2, data=_rows_with_gaps(fit), **_SEEDED
    ).to_long(),
    "plausible_values": lambda fit: mlfa.plausible_values(fit, 2, **_SEEDED),
    "ppc": lambda fit: mlfa.ppc(fit, draws=4, **_SEEDED),
    "predict": lambda fit: mlfa.predict(fit, _rows_with_gaps(fit), **_SEEDED),
    "priors_from": mlfa.priors_from,
    "residual_correlations": lambda fit: mlfa.residual_correlations(fit, draws=4, **_SEEDED),
    "summary": mlfa.summary,
    "variance_test": mlfa.variance_test,
}
# These only present what the calls above compute.
_ON_ONE_FIT = {
    "compare": lambda fit: mlfa.compare(
        dict.fromkeys("ab", _with_100_draws(fit)), likelihood="conditional", draws=4, **_SEEDED
    ),
    "fit_indices, of too few draws": lambda fit: mlfa.fit_indices(fit, **_SEEDED),
    "loading_matrix": mlfa.loading_matrix,
    "report": lambda fit: pd.DataFrame(
        {"lines": re.findall(r" [=~]~? .*", str(mlfa.report(fit, fit_indices=False)))}
    ),
    "pool_fits": lambda fit: mlfa.summary(mlfa.pool_fits([fit, fit])),
    "plot_trace": lambda fit: mlfa.plot_trace(fit, most=1),
    "plot_item_curves": lambda fit: mlfa.plot_item_curves(fit, **_QUIET),
    "plot_loading_spread": lambda fit: mlfa.plot_loading_spread(fit, **_QUIET),
    "plot_loadings": mlfa.plot_loadings,
    "plot_paths": mlfa.plot_paths,
    "plot_ppc": lambda fit: mlfa.plot_ppc(fit, most=2, draws=4, **_SEEDED),
    "plot_ranks": lambda fit: mlfa.plot_ranks(fit, **_QUIET),
    "plot_residuals": lambda fit: mlfa.plot_residuals(fit, draws=4, **_SEEDED),
    "plot_scores": lambda fit: mlfa.plot_scores(fit, **_QUIET),
}
# These need a model or data of a special kind.
_ON_ONE_SPECIAL_FIT = {
    "measurement_format_3": {"plot_missing": mlfa.plot_missing},
    "imputation/format_4": {
        "plot_imputed_means": mlfa.plot_imputed_means,
        "tipping_point": _tipping_point,
    },
    "configural_format_4": {
        "alignment": lambda fit: mlfa.alignment(fit).table,
        "modification_indices": lambda fit: mlfa.modification_indices(fit).sort_index(),
    },
    "dynamic_format_4": {
        "networks": mlfa.networks,
        "nonstationary_share": mlfa.nonstationary_share,
        "person_coefficients": mlfa.person_coefficients,
        "plot_networks": mlfa.plot_networks,
    },
    "priors_format_4": {"group_differences": lambda fit: mlfa.group_differences(fit).sort_index()},
    "products_format_4": {
        "plot_interaction": lambda fit: mlfa.plot_interaction(fit, "y ~ f"),
        "simple_slopes": lambda fit: mlfa.simple_slopes(fit, "y ~ f"),
    },
    "efa_format_4": {
        "item_information": mlfa.item_information,
        "item_parameters": mlfa.item_parameters,
        "plot_information": mlfa.plot_information,
        "rotate": lambda fit: mlfa.summary(mlfa.rotate(fit, "varimax")),
    },
}
_CALLS_AND_FITS = [
    (_ON_EVERY_FIT, STORED_FITS),
    (_ON_EACH_KIND, ONE_FIT_OF_EACH_KIND),
    (_ON_ONE_FIT, ["random_loading_irt_format_3"]),
    *((calls, [fit]) for fit, calls in _ON_ONE_SPECIAL_FIT.items()),
]
CALLS = {name: call for calls, _ in _CALLS_AND_FITS for name, call in calls.items()}
RESULTS = sorted(
    f"{fit}: {call}" for calls, fits in _CALLS_AND_FITS for call in calls for fit in fits
)


def outcome(key):
    """Digest one of `RESULTS`. Of a refusal only the class counts, so its words may change."""
    fit, call = key.split(": ")
    try:
        with ignoring():
            fields = digest(CALLS[call](stored_fit(fit)))
    except mlfa.Error as error:
        return {"refused": type(error).__name__}
    finally:
        pyplot.close("all")
    # R-hat ranks the distances from the median, where the two middle draws tie. In a computed
    # quantity rounding breaks that tie, so only the R-hat of the stored draws is repeatable.
    if call != "summary":
        fields.pop("[r_hat]", None)
    return fields


def tolerance(key):
    """Return the tolerance for a result's exact fields."""
    return LOOSE_TOLERANCE if key.split(": ")[1].startswith(_HALF_PRECISION) else TOLERANCE


def record_result(key):
    """Part the fields into those that random numbers affect, and the exact ones.

    Some functions draw without taking a seed, so every generator is given other seeds.
    """
    fields, seeded, new_generator = outcome(key), set(), np.random.default_rng
    for seed in _OTHER_SEEDS:
        with mock.patch("numpy.random.default_rng") as reseeded:
            reseeded.side_effect = lambda _=None, seed=seed: new_generator(seed)
            redrawn = outcome(key)
        if not reseeded.called:
            break
        seeded |= {x for x in fields if differences(fields[x], redrawn.get(x), tolerance(key))}
    return {
        "exact": {name: value for name, value in fields.items() if name not in seeded},
        "seeded": {name: value for name, value in fields.items() if name in seeded},
    }
