"""Compute modification indices: score tests of what a model fixes or holds equal (Sörbom, 1989).

Let g be the score and J the expected information at the posterior medians, with c a candidate row
and n the free parameters. The efficient score, with those projected out (Neyman, 1959), is

    e = g_c - J_cn inv(J_nn) g_n,    with the variance v = J_cc - J_cn inv(J_nn) J_nc.

The index is e^2 / v, and the expected change e / v. The user's priors on single paths, means,
thresholds and correlations add to g_n and J_nn, and other priors are ignored. With responses that
are not Gaussian, g and J are those of a working model. The mean and the variance of e are then
taken from replicated data, which corrects for that model's errors.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from pymlfa.arguments import Seed, count
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.progress import counting
from pymlfa.results.posterior import Posterior
from pymlfa.results.survey import refuse_survey
from pymlfa.spec.candidates import with_candidates
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import THRESHOLD, Row, Table
from pymlfa.spec.wiggle import has_difference_prior, prior_of_deviation
from pymlfa.structure.blocks import fill_rows, row_derivatives
from pymlfa.structure.implied import in_chunks
from pymlfa.structure.observations import Observations
from pymlfa.structure.scaling import Node, row_unit
from pymlfa.structure.variances import family_variances, implied_variances
from pymlfa.structure.working_model import WorkingModel

_STEP = 1e-5
"""Of the central differences, in each row's natural unit."""
_UNIDENTIFIED = 1e-7
"""A candidate that keeps a smaller share of its information would leave the model unidentified."""
_COLUMNS = ["level", "group", "lhs", "op", "rhs", "mi", "epc", "std_epc", "constraint"]


def modification_indices(
    fit: xr.DataTree, *, draws: int = 500, random_seed: Seed = None, progressbar: bool = True
) -> pd.DataFrame:
    """Estimate how much better the model would fit if one more parameter were free.

    The candidates are the loadings, covariances and paths that the model lacks, at each level and
    in each group, and all that it fixes or holds equal. Nothing is fitted again. Free one at a
    time, and only where theory allows, since each change alters the other indices.

    Parameters
    ----------
    fit : xarray.DataTree
    draws : int, default 500
        The number of replicated data sets that calibrate the indices, if some response is not
        Gaussian. With 500, an index has a Monte Carlo error of about 6%.
    random_seed : int or numpy.random.Generator, optional
        Without one, the same fit always gives the same result.
    progressbar : bool, default True

    Returns
    -------
    pandas.DataFrame
        A row for each candidate that the data could identify, the largest ``mi`` first. That is
        the expected fall in the deviance, and is chi-squared with one degree of freedom if the
        model is true. ``epc`` is the expected parameter change, and ``std_epc`` the same
        standardised. ``constraint`` is ``fixed`` or ``equal``. For an equality, the change is that
        of this row against its equals.

    Raises
    ------
    UnsupportedError
        For a model with random coefficients, products, measurement error, unknown categories or
        nominal responses.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> text = "visual =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    >>> model = mlfa.cfa(text, mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> sorted(mlfa.modification_indices(fit).index[:2])
    ['visual =~ x9', 'x7 ~~ x8']
    """
    posterior, draws = Posterior.of(fit), count(draws, "draws", least=20)
    table, rng = posterior.table, posterior.stream(random_seed, "modification_indices")
    _check_supported(table)
    medians = np.median(posterior.values, axis=0)
    estimates = fill_rows(table, {key: medians[rows[0]] for key, rows in table.parameters.items()})
    extended, candidates = with_candidates(table)
    model = Observations(extended, posterior.model.data)
    centre = np.pad(estimates, (0, len(extended.rows) - len(table.rows)))
    sds = _standard_deviations(model, centre)
    units = np.array([row_unit(row, sds) for row in extended.rows])
    groups = [_GroupScores.of(model, k, centre, units, rng) for k in range(len(table.groups))]

    def score(responses: Reals) -> Reals:
        result = np.zeros(len(centre))
        for group in groups:
            result[group.rows] = group.jacobian @ group.working.score(responses)
        return result

    observed, replicated = score(posterior.model.responses), []
    if table.discrete:
        with counting("Replicating", progressbar, draws) as bar:
            for _ in range(draws):
                replicated.append(score(posterior.model.replicate(estimates, rng)))
                bar.update()
    indices, changes = _score_tests(table, centre, units, groups, observed, np.array(replicated))
    chosen = _distinct_tests(table, candidates, indices)
    records = [
        posterior.place(*row.block)
        | dict(zip(("lhs", "op", "rhs"), row.key, strict=True))
        | {"mi": indices[k], "epc": changes[k], "constraint": chosen[k]}
        | {"std_epc": changes[k] / _standard_unit(model, row, centre, sds)}
        for k, row in ((k, extended.rows[k]) for k in chosen)
    ]
    frame = pd.DataFrame(records, [extended.names[k] for k in chosen], _COLUMNS)
    return frame.sort_values("mi", ascending=False, kind="stable")


def _check_supported(table: Table) -> None:
    refuse_survey(table)
    obstacles = {
        "measurement error or unknown categories": table.measurement,
        "random coefficients, or products of modelled variables": table.varying,
        "nominal responses": table.nominal,
        **dict.fromkeys(table.general_features, True),
    }
    for name in (name for name, present in obstacles.items() if present):
        raise UnsupportedError(
            f"There are no modification indices for a model with {name}. Look for misfit with "
            "residual_correlations(fit) and ppc(fit), or fit the larger model and use compare."
        )


@dataclass(frozen=True)
class _GroupScores:
    """One group's working model, and how its moments depend on the group's rows."""

    working: WorkingModel
    rows: Ints
    jacobian: Reals
    """The group's rows x moments."""

    @classmethod
    def of(
        cls, model: Observations, group: int, centre: Reals, units: Reals, rng: np.random.Generator
    ) -> "_GroupScores":
        working = WorkingModel(model, group, centre, rng)
        rows = np.flatnonzero([row.group == group for row in model.table.rows])

        def derivatives(steps: Reals) -> Reals:
            change = working.moments(centre + steps) - working.moments(centre - steps)
            return change / (2 * steps.sum(axis=1, keepdims=True))

        steps = np.zeros((len(rows), len(centre)))
        steps[np.arange(len(rows)), rows] = _STEP * units[rows]
        return cls(working, rows, in_chunks(working.blocks[0], steps, derivatives))


def _score_tests(
    table: Table,
    centre: Reals,
    units: Reals,
    groups: list[_GroupScores],
    score: Reals,
    replicated: Reals,
) -> tuple[Reals, Reals]:
    """Return every row's index and expected change, with NaN where it is not identified."""
    directions = np.zeros((len(centre), len(table.parameters)))
    directions[: len(table.rows)] = row_derivatives(table, centre, units)
    j_cc, j_cn = np.zeros(len(centre)), np.zeros(directions.shape)
    for group in groups:
        weighted = group.jacobian @ group.working.information()
        j_cc[group.rows] = (weighted * group.jacobian).sum(axis=1)
        j_cn[group.rows] = weighted @ (group.jacobian.T @ directions[group.rows])
    prior_score, prior_information = _priors(table, centre)
    j_nn = directions.T @ j_cn + np.diag(prior_information)
    scales = np.sqrt(np.where(np.diag(j_nn) > 0, np.diag(j_nn), np.inf))
    # Exploratory factors leave directions without information, which the pseudo-inverse skips.
    inverse = linalg.pinvh(j_nn / np.outer(scales, scales), atol=1e-10)
    projection = j_cn / scales @ inverse / scales
    information = j_cc - (projection * j_cn).sum(axis=1)
    information[information <= _UNIDENTIFIED * j_cc] = np.nan
    efficient_score = score - projection @ (score @ directions + prior_score)
    variance = information
    if len(replicated):
        replicated = replicated - replicated @ directions @ projection.T
        efficient_score -= replicated.mean(axis=0)
        variance = replicated.var(axis=0, ddof=1) + projection**2 @ prior_information
        variance[np.isnan(information)] = np.nan
    return efficient_score**2 / variance, efficient_score / information


def _distinct_tests(table: Table, candidates: dict[int, str], indices: Reals) -> dict[int, str]:
    """Return the identified candidates. Of two rows that test one equality, keep the second.

    Those are two rows of one parameter, or one that two groups fix alike, such as a marker.
    """
    chosen = {k: kind for k, kind in candidates.items() if np.isfinite(indices[k])}
    by_name: dict[object, list[int]] = {}
    for position in (k for k in chosen if k < len(table.rows)):
        row = table.rows[position]
        by_name.setdefault(row.parameter or (row.level, row.key), []).append(position)
    for first, second in (rows for rows in by_name.values() if len(rows) == 2):
        if np.isclose(indices[first], indices[second], rtol=1e-4, atol=1e-8):
            del chosen[first]
            chosen[second] = "equal"
    return chosen


def _priors(table: Table, centre: Reals) -> tuple[Reals, Reals]:
    """Return each parameter's score and information from a normal approximation to its prior.

    Only the user's priors on single paths, means, thresholds and correlations count.
    """
    scores, information = np.zeros((2, len(table.parameters)))
    for number, key in enumerate(table.parameters):
        row, value = table.rows[position := table.home_row(key)], centre[position]
        is_location = row.is_path or row.is_covariance or row.op in ("~1", THRESHOLD)
        if (
            not row.prior
            or row.prior_scale
            or not is_location
            or (*row.block, row.cause) in table.exploratory
        ):
            continue
        prior = prior_of_deviation(row) if has_difference_prior(row) else parse_prior(row.prior)
        quantiles = np.array(prior.quantiles(0.1587, 0.5, 0.8413))
        if has_difference_prior(row):
            value -= np.mean([centre[table.home_row(other)] for other in row.prior_centre])
        if row.is_covariance:
            quantiles = 2 * quantiles - 1 if prior.family == "beta" else quantiles
            quantiles *= np.sqrt(centre[table.variance_pair(row)].prod())
        information[number] = (2 / (quantiles[2] - quantiles[0])) ** 2
        scores[number] = (quantiles[1] - value) * information[number]
    return scores, information


def _standard_deviations(model: Observations, centre: Reals) -> dict[Node, float]:
    """Return each variable's implied sd at its level, or 1 for one that does not vary there."""
    sds: dict[Node, float] = {}
    for key, block in model.blocks.items():
        variances = implied_variances(model, key, centre[None])[0]
        sds |= {(*key, x): float(variances[k] ** 0.5) or 1.0 for x, k in block.position.items()}
    return sds


def _standard_unit(model: Observations, row: Row, centre: Reals, sds: dict[Node, float]) -> float:
    """Return what standardises a row. As in `summary`, a covariance becomes a correlation."""
    if not row.is_covariance:
        return row_unit(row, sds)
    residuals = centre[model.table.variance_pair(row)]
    if any(name in model.table.discrete for name in row.variables):
        at = [model.blocks[row.block].position[name] for name in row.variables]
        residuals = residuals + family_variances(model, row.block, centre[None])[0, at]
    return float(np.sqrt(residuals.prod()))
