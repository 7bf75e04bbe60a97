"""Run simulation-based calibration (Talts et al., 2018).

If parameters are drawn from the prior and data from the model, then the rank of each true value
among the draws of a correct posterior is uniformly distributed.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats

from pymlfa.arguments import Seed, count
from pymlfa.data.columns import as_frame
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.errors import ModelError, StudyError, collecting, listing
from pymlfa.files import PathLike
from pymlfa.imputation.columns import Imputed, as_values
from pymlfa.imputation.limits import Limits
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.signs import rows_of_either_sign
from pymlfa.results.groups import replicate
from pymlfa.results.posterior import Posterior, evenly
from pymlfa.structure.blocks import build_blocks
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import rows_by_variable, to_values
from pymlfa.structure.scaling import build_scaling
from pymlfa.studies.running import UNCONVERGED, Runner, check_callable, notes_of, stream

LOG_LIKELIHOOD = "log-likelihood"
# Ranks among 99 draws take 100 values. The draws are spread out, to be nearly independent.
_RANKED_DRAWS = 99
_MAX_PRIOR_ATTEMPTS = 200
# So many sets of uniform ranks estimate a p-value of 0.001 to about a fifth of its size.
_NULL_SAMPLES = 20_000


@dataclass(frozen=True)
class _Replication:
    """One replication, as a `Task` for the `Runner`."""

    number: int
    build: Callable[[pd.DataFrame], pm.Model]
    analyze: Callable[[pd.DataFrame], pm.Model]
    data: pd.DataFrame

    def model(self, seed: int) -> tuple[pm.Model, dict[str, float]]:
        """Draw parameters and data, and return the model of those data and the true values."""
        with collecting():
            source = self.build(self.data)
            original_priors = _priors(
                source if self.analyze is self.build else self.analyze(self.data)
            )
        formulation = blueprint_of(source).formulation
        if formulation.table.efa_blocks:
            raise StudyError(
                "Calibration cannot rank rotated factors, whose order and signs follow the data. "
                "Use simulation_study."
            )
        rng = stream(seed, self.number, 0)
        if not set(original_priors) & set(formulation.table.names):
            raise StudyError("The models of build and analyze have no parameter in common.")
        values, responses = _draw_from_prior(source, rng)
        model = self.analyze(_with_responses(self.data, formulation, responses))
        priors = _priors(model)
        if set(original_priors) - set(priors):
            raise ModelError("These data give the model other parameters. Declare the categories.")
        if changed := [name for name, prior in original_priors.items() if priors[name] != prior]:
            raise StudyError(
                f"The priors of {listing(changed, 4)} change with the data, as the defaults do. "
                "Calibration needs fixed ones: state them with priors=."
            )
        return model, dict(zip(formulation.table.names, values, strict=True))

    def sampler_seed(self, seed: int) -> np.random.Generator:
        return stream(seed, self.number, 1)

    def result(self, fit: xr.DataTree, truth: dict[str, float]) -> dict[str, list[float]]:
        """Return each quantity's rank, true value and posterior variance.

        Checkpoints keep this order.
        """
        posterior = Posterior.of(fit)
        table = posterior.table
        if len(posterior.values) < _RANKED_DRAWS:
            raise StudyError(f"Calibration needs {_RANKED_DRAWS} draws in each fit.")
        draws = posterior.values[evenly(len(posterior.values), _RANKED_DRAWS)]
        rows = [tied[0] for tied in table.parameters.values() if table.names[tied[0]] in truth]
        # For each quantity, the true value and then its draws.
        quantities = {table.names[k]: np.r_[truth[table.names[k]], draws[:, k]] for k in rows}
        # The fit has aligned the factors' signs, and the prior has not.
        for position in np.intersect1d(
            rows, np.flatnonzero(rows_of_either_sign(table, build_scaling(table)))
        ):
            quantities[table.names[position]] = abs(quantities[table.names[position]])
        if posterior.likelihood == "marginal" and set(table.names) <= set(truth):
            # A posterior that ignored the data would pass on the parameters alone.
            both = np.r_[[[truth[name] for name in table.names]], draws]
            pieces = posterior.engine.conditioner(posterior.model, Draws(both)).log_likelihood()
            quantities[LOG_LIKELIHOOD] = sum(by_draw.sum(axis=1) for _, by_draw in pieces)
        return {
            x: [int((values[1:] < values[0]).sum()), values[0], values[1:].var()]
            for x, values in quantities.items()
        }


def _priors(model: pm.Model) -> dict[str, Any]:
    blueprint = blueprint_of(model)
    return dict(zip(blueprint.formulation.table.names, blueprint.priors, strict=True))


def _draw_from_prior(model: pm.Model, rng: np.random.Generator) -> tuple[Reals, Reals]:
    """Draw a value for each row of the table from the prior, and responses given those values.

    Values with prior density 0, such as thresholds out of order, are drawn again.
    """
    formulation = blueprint_of(model).formulation
    names = list(rows_by_variable(formulation.table))
    draw = pm.compile(
        [], [model[x] for x in names], random_seed=int(rng.integers(2**63)), mode="FAST_COMPILE"
    )
    for _ in range(_MAX_PRIOR_ATTEMPTS):
        values = to_values(formulation.table, dict(zip(names, draw(), strict=True)))
        ordered = all(
            (np.diff(values[rows]) > 0).all() for rows in formulation.table.thresholds.values()
        )
        if ordered and _positive_definite(formulation, values):
            conditioner = blueprint_of(model).engine.conditioner(formulation, Draws(values[None]))
            return values, next(replicate(conditioner, rng))
    raise StudyError(
        "The priors almost never give ordered thresholds and valid covariances. Narrow them."
    )


def _positive_definite(model: Formulation, values: Reals) -> bool:
    """Return whether every residual covariance matrix is positive semidefinite, up to rounding."""
    matrices = (block.psi(values) for block in build_blocks(model.table).values())
    return all(
        np.linalg.eigvalsh(psi).min(initial=0.0) > -1e-12 * abs(psi).max(initial=1.0)
        for psi in matrices
    )


def _with_responses(data: pd.DataFrame, model: Formulation, responses: Reals) -> pd.DataFrame:
    """Return the data with these responses (rows x responses) in place of the observed ones."""
    frame, table = data.copy(), model.table
    drawn = dict(zip(model.response_names, responses.T, strict=True))
    for name in table.columns_of(drawn):
        codes, described = table.column_codes(drawn, name), table.described(name)
        if described is None or not described.categories:
            frame[name] = np.where(np.isnan(codes), frame[name].astype(float), codes)
            continue
        rows = np.flatnonzero(~np.isnan(codes))
        cells = as_values(codes[None, rows], frame[name], frame[name], described, Limits())
        frame[name] = Imputed(rows, *cells, rows).fill(frame[name], 0).array
    return frame


def calibration(
    build: Callable[[pd.DataFrame], pm.Model],
    data: pd.DataFrame,
    *,
    replications: int,
    analyze: Callable[[pd.DataFrame], pm.Model] | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """Test that a model's posterior is computed correctly.

    Each replication draws the parameters from their priors and new responses from the model, fits
    those, and ranks each true value among 99 posterior draws. Correct ranks are uniform. A
    parameter whose sign is arbitrary is ranked by its absolute value.

    Parameters
    ----------
    build : callable
        Takes a frame, and returns a factory's model. Its priors must all be stated, since the
        defaults change with the data.
    data : pandas.DataFrame
        It gives the design, the predictors, the categories and the missing cells.
    replications : int
    analyze : callable, optional
        Another model to fit in place of `build`'s, to see what a wrong one does.
    executor, checkpoint, random_seed, progressbar, **sample_kwargs
        As in `simulation_study`.

    Returns
    -------
    pandas.DataFrame
        A row for each free parameter, and where it is marginal one for the log-likelihood.
        ``p_value`` tests uniformity, and ``p_adjusted`` allows for the number of rows by
        Bonferroni's rule. ``mean_rank`` should be near 0.5. ``contraction`` is the share of the
        prior variance that the data remove, without which the test has no power. The counts are
        those of `simulation_study`.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> priors = {"y ~ x": "normal(0, 1)", "y ~1": "normal(0, 1)", "y ~~ y": "gamma(8, 8)[sd]"}
    >>> table = mlfa.calibration(
    ...     lambda data: mlfa.sem("y ~ x", data, priors=priors),
    ...     mlfa.simulate("y ~ 0.5*x", 50, random_seed=1),
    ...     replications=5, random_seed=1, progressbar=False,
    ... )
    >>> list(table.index)
    ['y ~ x', 'y ~~ y', 'y ~1', 'log-likelihood']
    """
    check_callable(build=build, analyze=analyze or build)
    runner = Runner("replication", executor, checkpoint, random_seed, progressbar, sample_kwargs)
    frame, numbers = as_frame(data), range(count(replications, "replications"))
    tasks = {str(k): _Replication(k, build, analyze or build, frame) for k in numbers}
    records = runner.run(tasks, {"study": "calibration"})
    results = [record["result"] for record in records if record["result"]]
    names = [name for name in results[0] if all(name in result for result in results)]
    ranks, truths, variances = np.array([[result[x] for x in names] for result in results]).T
    p_value = uniformity(ranks.astype(np.int64), _RANKED_DRAWS + 1)
    with np.errstate(all="ignore"):
        contraction = 1 - variances.mean(axis=1) / truths.var(axis=1)
    table = pd.DataFrame(
        {
            "mean_rank": ranks.mean(axis=1) / _RANKED_DRAWS,
            "p_value": p_value,
            "p_adjusted": np.minimum(p_value * len(names), 1.0),
            "contraction": np.where(np.array(names) == LOG_LIKELIHOOD, np.nan, contraction),
            "replications": len(results),
            "unconverged": sum(record["status"] == UNCONVERGED for record in records),
            "failed": len(records) - len(results),
        },
        names,
    )
    table.attrs = {"notes": notes_of(records)}
    return table


def uniformity(ranks: Ints, bins: int) -> Reals:
    """Return a p-value for the uniformity of each row of ranks, which run from 0 to `bins` - 1.

    The statistic is the smallest binomial tail that the empirical distribution function reaches
    anywhere (Säilynoja, Bürkner and Vehtari, 2022), and its null distribution is simulated.
    """
    size, edges = ranks.shape[1], np.arange(1, bins)
    below = stats.binom(size, edges / bins)
    counts = np.arange(size + 1)[:, None]
    tails = np.minimum(below.cdf(counts), below.sf(counts - 1))

    def smallest_tail(tallies: Ints) -> Reals:
        return tails[np.cumsum(tallies, axis=1)[:, :-1], edges - 1].min(axis=1)

    null = np.random.default_rng(0).multinomial(size, np.full(bins, 1 / bins), _NULL_SAMPLES)
    observed = smallest_tail(np.array([np.bincount(row, minlength=bins) for row in ranks]))
    as_extreme = np.searchsorted(np.sort(smallest_tail(null)), observed * (1 + 1e-9), side="right")
    # Beyond the simulation's reach, the union bound over the edges is smaller.
    return np.minimum((as_extreme + 1) / (_NULL_SAMPLES + 1), 2 * len(edges) * observed)
