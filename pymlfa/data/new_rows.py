"""Read new rows for a fitted model, with the same variables, categories and groups as its data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification, read_clusters, read_groups
from pymlfa.data.cluster_checks import check_nesting
from pymlfa.data.columns import as_frame, categories, column, is_categorical, rows_named
from pymlfa.data.covariate_history import unknown_at_missed_occasions, warn_of_stand_ins
from pymlfa.data.dataset import Dataset, read_dataset
from pymlfa.data.discrete import exposure_column
from pymlfa.data.labels import warn_of_similar_labels
from pymlfa.data.membership import with_memberships
from pymlfa.data.occasions import with_occasions
from pymlfa.data.predictors import require_moderators
from pymlfa.errors import DataError, listing
from pymlfa.spec.table import Table


def read_new_rows(
    data: object, table: Table, fitted: Dataset, hidden: Sequence[str] = ()
) -> Dataset:
    """Return the new rows as a dataset, and refuse what the model cannot use.

    A response whose column is absent, or is in `hidden`, is missing in every row.
    """
    frame = as_frame(data, fewest_rows=1, fitted=fitted.frame)
    full_table, table = table, table.of_columns
    responses = table.columns_of(x for block in table.blocks for x in table.responses(block))
    frame = frame.assign(
        **{name: np.nan for name in responses if name in hidden or name not in frame}
    )
    # A response that is nowhere observed needs no trials or exposure.
    needed = {
        exposure_column(response)
        for x, response in table.discrete.items()
        if x not in table.parts and frame[x].notna().any()
    }
    unneeded = (
        {exposure_column(response) for response in table.discrete.values()} - needed - {"", *frame}
    )
    frame = frame.assign(**dict.fromkeys(unneeded - set(fitted.sources), np.nan))
    if full_table.measurement:
        frame = frame.assign(
            **{x: np.nan for x in full_table.measurement.error_columns if x not in frame}
        )
    groups = None if fitted.groups is None else _same_groups(frame, fitted.groups)
    for name in (name for labelling in fitted.clusters for name in labelling.columns):
        if name not in frame:
            raise DataError(
                f"The data have no column {name!r}. Rows with the same label "
                "inform each other; if the clusters are unknown, give each a label of its own."
            )
        warn_of_similar_labels(column(frame, name))
    clusters = [read_clusters(frame, name, groups) for name in table.levels[1:]]
    for name, is_dummy in {
        (c, x is not None) for source in fitted.sources.values() for c, x in source
    }:
        if name in table.nominal or name in table.columns_of(table.parts):
            continue
        if is_dummy:
            _require_known_categories(column(frame, name), fitted.frame[name])
        elif name not in table.discrete and column(frame, name).dtype != "category":
            is_categorical(frame[name])  # Refuses numbers stored as text.
    dataset = read_dataset(frame, full_table, fitted.sources, clusters, groups)
    check_nesting(dataset, table)
    dataset = with_memberships(full_table, dataset)
    if table.lag_rows:
        dataset = with_occasions(table, dataset, fitted)
        for group in range(len(table.groups)):
            warn_of_stand_ins(unknown_at_missed_occasions(table, dataset, group))
    if full_table.measurement:
        predictors = full_table.measurement.uncertain.values()
        levels = {predictor.level for predictor in predictors if predictor.level}
        _require_same_nesting(levels, fitted.clusters, clusters)
    require_moderators(table, dataset)
    for block in table.blocks:
        rows = np.zeros(dataset.size, dtype=bool)
        rows[dataset.units((block[0], 0))] = True
        for name in table.predictors(block):
            if (missing := rows & np.isnan(dataset.values[name])).any():
                raise DataError(
                    f"The predictor {name!r} is missing in {rows_named(frame.index, missing)}, "
                    "and the model conditions on it. Fill it in, or remove those rows."
                )
    return dataset


def _require_same_nesting(
    levels: set[int], fitted: Sequence[Classification], new: Sequence[Classification]
) -> None:
    """Refuse new clusters that are crossed where the fitted ones were nested.

    A cluster's true values are modelled on the clusters that enclose it.
    """
    for inner in (level - 1 for level in sorted(levels)):
        for outer in range(inner + 1, len(new)):
            if fitted[inner].nested_in(fitted[outer]) and not new[inner].nested_in(new[outer]):
                raise DataError(
                    f"In the fit each {new[inner].name!r} lies in one {new[outer].name!r}, and in "
                    "these data some lie in several. Correct those labels."
                )


def _same_groups(frame: pd.DataFrame, fitted: Classification) -> Classification:
    """Read the new rows' groups with the fitted groups' codes, and refuse an unknown one."""
    groups = read_groups(frame, fitted.name)
    known = [str(label) for label in fitted.labels]
    numbers = fitted.labels.tolist()
    positions = [
        known.index(str(x)) if str(x) in known else numbers.index(x) if x in numbers else -1
        for x in groups.labels
    ]
    if -1 in positions:
        unknown = [x for x, position in zip(groups.labels, positions, strict=True) if position < 0]
        raise DataError(
            f"The model has no group {listing(unknown)}. Its groups are {listing(known)}."
        )
    return Classification(fitted.name, np.array(positions)[groups.codes], fitted.labels)


def _require_known_categories(values: pd.Series, fitted: pd.Series) -> None:
    known = categories(fitted)
    if unknown := sorted({str(x) for x in values.dropna().unique()} - set(known)):
        raise DataError(
            f"Column {values.name!r} has the categories {listing(unknown)}, which the model "
            f"has not seen. It knows {listing(known)}."
        )
