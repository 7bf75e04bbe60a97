"""Draw multiple imputations from a fit.

Each imputation takes one posterior draw of the parameters, and draws the missing cells from their
distribution given it and the observed cells. Factors (plausible values), and the true values of
variables measured with error, can be drawn jointly with them. Level 0 is that of the rows, and
level k that of the k-th cluster column.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, flag
from pymlfa.data.columns import as_frame, rows_named
from pymlfa.errors import (
    ConvergenceWarning,
    DataWarning,
    ModelError,
    UnsupportedError,
    listing,
    warn,
)
from pymlfa.files import unused
from pymlfa.imputation.columns import Added, Imputed, as_values, replace_cells
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.delta import REFERENCE_DRAWS, Delta, apply_delta, read_delta
from pymlfa.imputation.from_stored import check_same_data, complete_from_stored
from pymlfa.imputation.limits import Bounds, Limits, read_limits
from pymlfa.imputation.plausibility import warn_of_overlapping_dummies, warn_of_range
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.progress import counting
from pymlfa.results.frames import restore_whole
from pymlfa.results.mixing import mixing
from pymlfa.results.posterior import Posterior
from pymlfa.results.record import is_of_imputation_model
from pymlfa.spec.table import PREDICTOR_MODEL
from pymlfa.structure.formulation import Formulation

# Draws this many autocorrelation times apart correlate about 0.05.
_SPACING = 1.5


def impute(
    fit: xr.DataTree,
    m: int = 20,
    *,
    bounds: Bounds | None = None,
    rounding: Mapping[str, float] | None = None,
    plausible_values: bool = False,
    delta: Delta = None,
    data: pd.DataFrame | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Imputations:
    """Complete the data `m` times, each under its own posterior draw.

    Observed cells, dtypes, categories, the index and all other columns stay as they were. So a
    column of integers gets whole numbers. A cluster-level response gets one value for each cluster.

    Parameters
    ----------
    fit : xarray.DataTree
        Of any factory. For `measurement_error` the imputations are compatible with its regression,
        and a variable with errors gets its true values in a new column, ``<name>_true``.
        An `imputation_model` takes its `bounds` and `rounding` itself, and no other rows.
    m : int, default 20
    bounds : mapping or "observed", optional
        From a continuous or count response to ``(lower, upper)``, where either may be None, or to
        ``"observed"`` for its observed range. A value beyond a bound is moved to it. With
        ``(None, None)`` the values stay as they are, without a warning about their range.
    rounding : mapping, optional
        From such a response to a step: 1 for whole numbers, 0.5 for halves.
    plausible_values : bool, default False
        Add a column for each factor, drawn jointly with the missing cells.
    delta : mapping, optional
        From a column to a shift of its imputed values, for data that are missing not at random:
        one number, or one for each row. It is in the column's units. For a binary column or
        ordered labels, and for any response that the model takes as ordinal outside
        `imputation_model`, it is added to the log odds of the higher categories.
    data : pandas.DataFrame, optional
        Rows to complete in place of the fit's own. Only these rows inform their clusters.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    Imputations
        A sequence of `m` frames, with ``to_long`` and ``export``.

    Warns
    -----
    ConvergenceWarning
        If the fit has too few independent draws for `m`.
    DataWarning
        If imputed numbers lie well outside a column's observed range, or dummies that exclude each
        other in the data are imputed into two categories at once.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> fit = mlfa.sample(mlfa.mixed_response(scores), random_seed=1, progressbar=False)
    >>> completed = mlfa.impute(fit, 5, bounds="observed", progressbar=False)
    >>> [int(frame.isna().sum().sum()) for frame in completed]
    [0, 0, 0, 0, 0]
    """
    if is_of_imputation_model(fit):
        if bounds or rounding or plausible_values:
            raise ModelError(
                "An imputation model has no plausible values, and its bounds and rounding are "
                "part of it. Pass those to imputation_model or multiple_imputation."
            )
        own = _stored_frame(fit) if data is None else check_same_data(data, fit)
        return complete_from_stored(fit, count(m, "m"), own, delta, random_seed)
    fitted = Posterior.of(fit)
    _check_spacing(fitted, count(m, "m"))
    posterior = fitted.on(data)
    fitted_data = fitted.model.data
    model, table = posterior.model, posterior.table
    responses = table.columns_of(model.response_names)
    limits = read_limits(bounds, rounding, fitted.model)
    factors = _factor_names(model, flag(plausible_values, "plausible_values"))
    true_values = {name: true for name, true in model.true_values.items() if true.hidden}
    latents = [
        [*names, *(x for true in true_values.values() if true.level == level for x in true.latents)]
        for level, names in enumerate(factors)
    ]
    original = (
        _stored_frame(fit)
        if data is None
        else _given_frame(data, fit, fitted_data.frame, responses)
    )
    known, source_rows = _spread_over_clusters(original, model)
    missing_rows = {name: np.flatnonzero(known[name].isna()) for name in responses}
    missing_rows = {name: rows for name, rows in missing_rows.items() if len(rows)}
    shifts = read_delta(delta, missing_rows, original.index)
    sources = {x: source_rows[x][missing_rows[x]] for x in missing_rows}
    drawn, scores = _draw(posterior, m, sources, latents, random_seed, progressbar)
    cells = {}
    for name, rows in missing_rows.items():
        possible = ~np.isnan(drawn[name]).any(axis=0)
        possible &= ~model.data.lacks_moderator(name, table)[source_rows[name][rows]]
        _note_left_missing(name, known.index, rows[~possible])
        response = table.described(name)
        values = drawn.pop(name)[:, possible]
        if name in shifts:
            values = _shift(
                posterior,
                name,
                values,
                shifts[name][rows[possible]],
                sources[name][possible],
                random_seed,
            )
        converted = as_values(
            values, known[name], fitted_data.frame[name], response, limits.get(name, Limits())
        )
        cells[name] = Imputed(rows[possible], *converted, np.unique(source_rows[name]))
    if not isinstance(bounds, str):
        bounded = {*map(str, bounds or ()), *shifts}
        _check_ranges({name: x for name, x in cells.items() if name not in bounded}, fitted.model)
    warn_of_overlapping_dummies(fitted_data.frame[list(_column_levels(model))], known, cells)
    taken = list(original.columns)
    columns = {}
    dummies = [
        x for source in fitted_data.sources.values() for x, label in source if label is not None
    ]
    for name, true in true_values.items():
        taken.append(unused(name, taken))
        parts = [scores.pop((true.level, x)) for x in true.latents]
        if (described := table.described(true.variable)) is None:
            columns[taken[-1]] = Added(parts[0])
            continue
        codes = np.array(described.codes)[np.argmax(parts, axis=0)]
        like = known[true.variable], fitted_data.frame[true.variable]
        columns[taken[-1]] = Added(*as_values(codes, *like, described, Limits()))
        dummies.append(taken[-1])
    for (level, name), values in scores.items():
        taken.append(unused(f"{name}_{table.levels[level]}" if name in taken else name, taken))
        columns[taken[-1]] = Added(values)
    discrete = [name for name in table.discrete if not table.is_continuous(name)]
    return Imputations(m, original, known, cells, columns, discrete + dummies, fit)


def _shift(
    posterior: Posterior, name: str, drawn: Reals, shift: Reals, rows: Ints, seed: Seed
) -> Reals:
    """Shift a column's imputations x cells, which lie in these `rows`, by a delta."""
    family = posterior.table.described(name)
    support = family.support if family else "reals"

    def reference() -> Reals:
        number = min(REFERENCE_DRAWS, len(posterior.values))
        no_latents: list[list[str]] = [[] for _ in posterior.table.levels]
        return _draw(posterior, number, {name: rows}, no_latents, seed, False)[0][name]

    lower, upper = family.limits if family else (-np.inf, np.inf)
    if family and family.trials:
        raise UnsupportedError(f"A delta cannot shift the binomial {name!r}. Use the method map.")
    limits = Limits(lower if support == "reals" else 0.0, upper, float(support == "counts"))
    codes = family.codes if family else ()
    return apply_delta(
        name, drawn, shift, rows, limits=limits, codes=codes,
        reference=reference if codes else None, is_nominal=support == "unordered",
        rng=posterior.stream(seed, f"delta of {name}"),
    )  # fmt: skip


def _check_spacing(posterior: Posterior, m: int) -> None:
    """Check that the fit has enough effective draws for `m` nearly independent imputations."""
    chains, draws = posterior.by_chain.shape[:2]
    if m > chains * draws:
        raise ModelError(f"m is {m}, and the fit has {chains * draws} draws. Sample more draws.")
    rows = [positions[0] for positions in posterior.table.parameters.values()]
    ess = mixing(posterior.by_chain[..., rows])[0]
    least = 0.0 if np.isnan(ess).all() else float(np.nanmin(ess))
    if m > chains and least < _SPACING * m:
        needed = int(np.ceil(2 * draws * _SPACING * m / max(least, chains) / 100)) * 100
        warn(
            f"The fit's draws are worth {least:.0f} independent ones, too few for {m} independent "
            f"imputations, so pooled intervals may be too narrow. Sample with draws={needed}.",
            ConvergenceWarning,
        )


def _check_ranges(cells: Mapping[str, Imputed], fitted: Formulation) -> None:
    """Warn of normal columns imputed far outside the fit's own data. A cluster counts once."""
    levels, data = _column_levels(fitted), fitted.data
    # Only a response has a family, and only a Gaussian one can have a measurement error.
    normal = {row.lhs for row in fitted.table.rows if row.rule == PREDICTOR_MODEL}
    normal |= {true.variable for true in fitted.true_values.values()}
    for name, imputed in cells.items():
        if imputed.choices is None and fitted.table.described(name) is None:
            units = data.clusters[levels[name] - 1].first_rows if levels[name] else slice(None)
            observed = data.values[name][units]
            drawn = imputed.values[:, np.isin(imputed.rows, imputed.units)]
            may_be_ordinal = fitted.outcome in (None, name) and name not in normal
            warn_of_range(name, observed[~np.isnan(observed)], drawn, may_be_ordinal=may_be_ordinal)


def _factor_names(model: Formulation, wanted: bool) -> list[list[str]]:
    """Return the factors of each level if they are `wanted`, and otherwise empty lists."""
    true_values = {name for true in model.true_values.values() for name in true.latents}
    factors = [
        [name for name in model.latent_names(level, False) if wanted and name not in true_values]
        for level in range(len(model.table.levels))
    ]
    if wanted and not any(factors) and not true_values:
        raise ModelError("The model has no factor, so there are no plausible values to add.")
    return factors


def _stored_frame(fit: xr.DataTree) -> pd.DataFrame:
    """Return the data that the fit stores, with a warning if they are not the whole original."""
    stored = fit["data"].to_dataset()
    whole, as_text = restore_whole(stored)
    if "others" not in stored:
        warn("This fit keeps only its model's columns. For all, pass data=.", DataWarning)
    if as_text:
        warn(
            f"A fit keeps {listing(as_text)} as text. To get the same objects back, pass the "
            "frame again as data=.",
            DataWarning,
        )
    return whole


def _given_frame(
    data: pd.DataFrame, fit: xr.DataTree, modelled: pd.DataFrame, responses: list[str]
) -> pd.DataFrame:
    """Return the user's frame. A response that is absent or empty gets the fitted dtype."""
    frame = as_frame(data, fewest_rows=1, fitted=modelled)
    if absent := [name for name in responses if name not in frame or frame[name].isna().all()]:
        fitted = restore_whole(fit["data"].to_dataset())[0]
        for name in absent:
            empty = fitted[name].iloc[:0]
            # NumPy's integers have no missing value, and as floats they would not stay whole.
            empty = empty.convert_dtypes() if empty.dtype.kind in "iu" else empty
            frame[name] = empty.reindex(range(len(frame))).set_axis(frame.index)
    return frame


def _column_levels(model: Formulation) -> dict[str, int]:
    """Return the lowest level at which the model uses each column."""
    levels: dict[str, int] = {}
    for variable, level in model.table.of_columns.lowest_levels.items():
        for name, _ in model.data.sources[variable]:
            levels[name] = min(level, levels.get(name, level))
    return levels


def _spread_over_clusters(
    frame: pd.DataFrame, model: Formulation
) -> tuple[pd.DataFrame, dict[str, Ints]]:
    """Copy each cluster-level column's observed value to all the rows of its cluster.

    Return that frame, and for each column the row that supplies each row's value: the row itself,
    or else one row of its cluster, which is an observed one if there is any.
    """
    data, known, levels = model.data, frame.copy(deep=False), _column_levels(model)
    sources = dict.fromkeys(levels, np.arange(data.size))
    for name in (name for name, level in levels.items() if level):
        clusters, observed = data.clusters[levels[name] - 1], frame[name].notna().to_numpy()
        chosen = clusters.first_rows.copy()
        chosen[clusters.codes[observed]] = np.flatnonzero(observed)
        sources[name] = chosen[clusters.codes]
        rows = np.flatnonzero(~observed)
        known[name] = replace_cells(frame[name], rows, frame[name].take(sources[name][rows]))
    return known, sources


def _draw(
    posterior: Posterior,
    m: int,
    rows: Mapping[str, Ints],
    latents: list[list[str]],
    seed: Seed,
    progressbar: bool,
) -> tuple[dict[str, Reals], dict[tuple[int, str], Reals]]:
    """Draw the given `rows` of each column, and each level's `latents` in all rows.

    Return arrays of shape (imputations, rows): by column name, and by (level, latent's name).
    """
    model, table = posterior.model, posterior.table
    drawn = {name: np.empty((m, len(positions))) for name, positions in rows.items()}
    scores = {
        (k, x): np.empty((m, model.data.size)) for k, names in enumerate(latents) for x in names
    }
    unit_of_row = [
        np.arange(model.data.size),
        *(clusters.codes for clusters in model.data.clusters),
    ]
    completions = posterior.spread(m).draw(posterior.stream(seed, "impute"), latents, True)
    with counting("Imputing", progressbar, m) as bar:
        for number, completion in enumerate(completions):
            assert completion.responses is not None
            values = dict(zip(model.response_names, completion.responses.T, strict=True))
            for name, positions in rows.items():
                drawn[name][number] = table.column_codes(values, name)[positions]
            for (level, name), out in scores.items():
                out[number] = completion.latents[level][
                    unit_of_row[level], latents[level].index(name)
                ]
            bar.update()
    return drawn, scores


def _note_left_missing(name: str, index: pd.Index, rows: Ints) -> None:
    if len(rows):
        warn(
            f"{name!r} stays missing in {rows_named(index, np.isin(np.arange(len(index)), rows))}, "
            "where its group does not model it, or its exposure, its number of trials or a "
            "covariate that multiplies its factor is missing.",
            DataWarning,
        )
