"""Simulate data from model text that gives its parameters' values.

The model is read by the same steps as for a fit, and those need a frame with every column. So the
design first gets its predictors, and placeholders of the right type for the responses. The
responses are then drawn from the model, and finally some are made missing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymlfa.arguments import Names, Seed, generator, one_of, positive
from pymlfa.data.classifications import read_groups
from pymlfa.data.cluster_checks import check_nesting
from pymlfa.data.columns import rows_named
from pymlfa.data.dataset import Dataset
from pymlfa.data.levels import read_levels
from pymlfa.data.occasions import Duration
from pymlfa.data.predictors import model_predictors
from pymlfa.errors import DataError, ModelError, collecting, listing, warn
from pymlfa.factories.arguments import one_column
from pymlfa.factories.pipeline import read_model
from pymlfa.factories.responses import Limits, PerResponse, ResponseOptions
from pymlfa.factories.time import TimeOptions
from pymlfa.families.base import Family
from pymlfa.kernels.jit import Reals
from pymlfa.spec.build import read_blocks
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.parser import Syntax, parse
from pymlfa.spec.table import WITHIN
from pymlfa.structure.dynamic.formulation import DynamicFormulation
from pymlfa.structure.formulate import formulate
from pymlfa.structure.formulation import Formulation
from pymlfa.studies.designs import lay_out
from pymlfa.studies.placeholders import with_placeholders
from pymlfa.studies.population import true_values

type Probability = float | Callable[[pd.DataFrame], Any]


def simulate(
    syntax: Syntax,
    n: int | Sequence[int] | None = None,
    *,
    cluster: Mapping[str, int] | Names | None = None,
    cluster_size: int | Sequence[int] | None = None,
    nested: bool = False,
    group: Mapping[str, Sequence[Any]] | str | None = None,
    data: pd.DataFrame | None = None,
    family: PerResponse[str] = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    values: Mapping[str, float] | None = None,
    missing: Probability | Mapping[str, Probability] = 0.0,
    random_seed: Seed = None,
    time: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
) -> pd.DataFrame:
    """Draw data from model text that gives its parameters' values.

    A parameter that the text leaves out is 1 if it is a marker or a free variance, and otherwise 0.
    A predictor that `data` does not supply is standard normal, at the level that names it.

    Parameters
    ----------
    syntax : str, list of str or pathlib.Path
        As in `sem`, with a value on every written term, as in ``f =~ 0.8*y1``.
    n : int or list of int, optional
        The number of rows in a model with one level, for each group.
    cluster : mapping, or str or list of str, optional
        From each cluster column to its number of clusters. Several are fully crossed. With `data`,
        the names of its cluster columns.
    cluster_size : int or list of int, optional
        The rows in every cluster, or in each. For crossed clusters it counts by cell, and is 1 by
        default.
    nested : bool, default False
        Nest each cluster column in the next: ``{"classroom": 3, "school": 10}`` gives ten schools
        of three classrooms.
    group : mapping or str, optional
        From a column to the groups' labels. With `data`, the name of its group column.
    data : pandas.DataFrame, optional
        Any design, in place of `n` or `cluster_size`: labels, predictors, trials and exposures.
    family, link, offset, trials, truncation, censored
        As in `sem`. A response with written thresholds is binary or ordinal. A nominal response
        ``u`` has the categories from 1, and the text or `values` must name the last but one, as in
        ``u[2] ~ x`` for three.
    values : mapping, optional
        More values, by label, name or class as in `sem`'s ``fixed``. A family's own
        parameter needs a value here, as in ``{"y ~disp": 0.5}``, or in the text.
    missing : float, callable or mapping, default 0
        The probability that a response is missing. A function takes the complete frame and returns
        each row's probability. A mapping gives either by column. A cluster's value goes missing as
        a whole.
    random_seed : int or numpy.random.Generator, optional
    time : str, optional
        For a model with ``lag()``, the column of the times. Unless `data` has it, it numbers each
        cluster's rows in steps. For missed occasions, drop rows from the result.
    time_step, breaks
        As in `sem`.

    Returns
    -------
    pandas.DataFrame
        The design, then the responses. Binary ones are booleans, and ordinal ones are ordered
        categories from 1.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.simulate(
    ...     '''
    ...     level: 1
    ...       f =~ 0.8*y1 + 0.7*y2 + 0.6*y3
    ...     level: 2
    ...       y1 ~~ 0.2*y1; y2 ~~ 0.2*y2; y3 ~~ 0.2*y3
    ...     ''',
    ...     cluster={"school": 40}, cluster_size=25, random_seed=1,
    ... )
    >>> list(pupils), len(pupils)
    (['school', 'y1', 'y2', 'y3'], 1000)
    """
    rng, program = generator(random_seed), parse(syntax)
    design, cluster_columns, group_column = lay_out(n, cluster, cluster_size, nested, group, data)
    groups = None if group_column is None else read_groups(design, group_column)
    clusters = read_levels(design, cluster_columns, groups)
    if (time := one_column(time, "time")) is not None and time not in design:
        step = 1 if time_step is None else positive(time_step, "time_step, without times in data=,")
        labels = [np.zeros(len(design)), *(x.codes for x in (groups, *clusters[:1]) if x)]
        design[time] = (design.groupby(labels).cumcount() + 1) * step
    blocks = read_blocks(
        program,
        ("",) if groups is None else [str(label) for label in groups.labels],
        [WITHIN, *(x.name for x in clusters)],
    )
    options = ResponseOptions(family, link, offset, trials, truncation, censored=censored)
    frame, levels = with_placeholders(
        design, program, blocks, clusters, group_column, options, values or {}, rng
    )
    # Warnings about the data would concern the placeholders, so they are dropped.
    with collecting():
        table, dataset, _ = read_model(
            program, frame, Conventions(), cluster_columns, group_column, options, values
        )
        table, dataset = TimeOptions(time, time_step, breaks).add_to(table, dataset)
        table, truth = true_values(model_predictors(table, dataset), values)
    check_nesting(dataset, table)
    observations = formulate(table, dataset)
    responses = table.columns_of(observations.response_names)
    if given := [name for name in responses if name in design]:
        raise DataError(
            f"The model draws {listing(given)}, as a response or as a predictor that is incomplete "
            "or split over levels. Leave it out of data=."
        )
    predictors = {name for block in table.blocks for name in table.predictors(block)}
    by_variable = dict(
        zip(observations.response_names, _draw(observations, truth, rng).T, strict=True)
    )
    for name in responses:
        drawn = table.column_codes(by_variable, name)
        if name in predictors and name not in table.discrete:
            # A group that conditions on it keeps the values that it was given.
            drawn = np.where(np.isnan(drawn), frame[name], drawn)
        frame[name] = _as_column(drawn, table.described(name), frame.index)
    for notice in dict.fromkeys(program.notices):
        warn(notice)
    probabilities = missing if isinstance(missing, Mapping) else dict.fromkeys(responses, missing)
    masks = {
        x: _draw_missing_mask(frame, dataset, str(x), levels, p, rng)
        for x, p in probabilities.items()
    }
    return frame.assign(**{x: _masked(frame[x], mask) for x, mask in masks.items() if mask.any()})


def _draw(observations: Formulation, values: Reals, rng: np.random.Generator) -> Reals:
    """Check the covariance matrices and the exposures, and draw responses (rows x responses)."""
    for key, block in observations.blocks.items():
        psi = block.psi(values)
        varying = np.ix_(*[np.diag(psi) > 0] * 2)
        if psi[varying].size and np.linalg.eigvalsh(psi[varying])[0] <= 0:
            raise ModelError(
                f"The variances and covariances at level {observations.table.levels[key[1]]!r} "
                "are not positive definite. Make the covariances smaller."
            )
    for name, exposure in observations.data.exposures.items():
        if np.isnan(exposure).any():
            rows = rows_named(observations.data.frame.index, np.isnan(exposure))
            raise DataError(f"The exposure or the trials of {name!r} are missing in {rows}.")
    if isinstance(observations, DynamicFormulation):
        for caution in observations.stationarity_cautions(values[None]):
            warn(f"{caution} Those series can explode. A random lag's variance is 1 unless given.")
    return observations.replicate(values, rng)


def _as_column(values: Reals, response: Family | None, index: pd.Index) -> pd.Series:
    """Convert a response's drawn numbers to its dtype. They are NaN in a group without it."""
    missing = np.isnan(values)
    column = pd.Series(np.nan_to_num(values), index)
    if response and (len(response.codes) > 2 or response.support == "unordered"):
        categories, ordered = range(1, len(response.codes) + 1), response.support == "ordered"
        column = column.astype(int).clip(1).astype(pd.CategoricalDtype(categories, ordered))
    elif response and not response.continuous:
        column = column.astype(bool if response.categories else np.int64)
    return _masked(column, missing) if missing.any() else column


def _masked(values: pd.Series, missing: np.ndarray) -> pd.Series:
    return (values.astype("boolean") if values.dtype == bool else values).mask(missing)


def _draw_missing_mask(
    frame: pd.DataFrame,
    data: Dataset,
    name: str,
    levels: Mapping[str, int],
    probability: Probability,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the rows in which a column is missing.

    A cluster-level column is missing for whole clusters, each with the mean probability of its
    rows.
    """
    level = levels.get(one_of(name, list(frame.columns), "Each key of missing"), 0)
    given = probability(frame.copy()) if callable(probability) else probability
    try:
        if (
            callable(probability)
            and isinstance(given, pd.Series)
            and not given.index.equals(frame.index)
        ):
            given = given.reindex(frame.index)
        by_row = np.broadcast_to(np.asarray(given, dtype=np.float64), len(frame))
    except (TypeError, ValueError):
        by_row = np.full(1, np.nan)
    if not ((by_row >= 0) & (by_row <= 1)).all():
        raise ModelError(
            f"The probability that {name!r} is missing must lie between 0 and 1: one number, or "
            "one for each row."
        )
    if not level:
        return rng.random(len(by_row)) < by_row
    clusters = data.clusters[level - 1]
    return (rng.random(clusters.size) < clusters.means(by_row))[clusters.codes]
