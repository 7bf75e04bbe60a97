"""Add to a path model the categorical predictors that have gaps, and any misclassified columns.

The paths keep their names, and now start from the true categories. Each such predictor gets a
multinomial logit model on the complete predictors and on the categorical ones before it, with a
random intercept at every level around it. A misclassified column also gets its matrix of rates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymlfa.data.columns import comparable, is_categorical, rows_named
from pymlfa.data.dataset import Dataset, read_dataset
from pymlfa.data.discrete import read_discrete
from pymlfa.errors import DataError, DataWarning, ModelError, UnsupportedError, listing, warn
from pymlfa.factories.measurement.gold_standard import GoldStandards
from pymlfa.factories.measurement.misclassification import (
    Misclassification,
    MisclassificationOptions,
    check_prevalences,
    describe_categories,
    read_misclassification,
)
from pymlfa.factories.measurement.predictors import find_level
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.tables import measured_sources, with_families
from pymlfa.factories.measurement.terms import Design
from pymlfa.factories.measurement.true_values import TrueValues
from pymlfa.families.base import Family
from pymlfa.spec.measurement import Atom, Measured, Measurement
from pymlfa.spec.table import Table
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates, filled
from pymlfa.structure.system.system import System


def _conditioned_on(table: Table) -> dict[str, int]:
    """Return the lowest level of each predictor that no group or level models."""
    modelled = {name for block in table.blocks for name in table.responses(block)}
    levels = {**table.lowest_levels, **dict.fromkeys(table.moderators, 0)}
    return {name: level for name, level in levels.items() if name not in modelled}


@dataclass(frozen=True)
class UnknownCategories:
    """`table` and `data` are the path model's. Its dummies are NaN where a category is missing."""

    frame: pd.DataFrame
    table: Table
    data: Dataset
    options: MisclassificationOptions

    @cached_property
    def _gold(self) -> GoldStandards:
        every = list(self.frame)
        return GoldStandards(self.frame, self.options.validation, self.data.clusters, every)

    @cached_property
    def _columns(self) -> dict[str, int]:
        """The columns behind the predictors, each with the highest level that names it."""
        levels: dict[str, int] = {}
        for name, level in _conditioned_on(self.table).items():
            for column, _ in self.data.sources[name]:
                levels[column] = max(level, levels.get(column, 0))
        return levels

    @cached_property
    def _stated(self) -> Misclassification:
        table = self.table
        responses = {
            x: table.discrete.get(x) for block in table.blocks for x in table.responses(block)
        }
        options = self.options._replace(validation=self._gold.as_counts(self.options.error_by))
        stated = read_misclassification(
            self.frame, [*responses, *self._columns], responses, options
        )
        if stated.error_by and not stated.is_differential:
            raise ModelError(
                "error_by has no effect until a matrix differs by its categories, as in "
                "misclassification={'x': {'case': matrix, 'control': other_matrix}}."
            )
        return stated

    @cached_property
    def predictors(self) -> dict[str, Measured]:
        """The unknown predictors. Those that only have gaps come first."""
        unknown, clusters, misclassified = {}, self.data.clusters, self._stated.columns
        for name in sorted(self._columns, key=misclassified.__contains__):
            values = self.frame[name]
            if name not in misclassified and not (values.hasnans and is_categorical(values)):
                continue
            # A column that is constant inside every cluster has one true value for each.
            level = max(self._columns[name], find_level(self.frame, name, [name], clusters, None))
            by_unit = (
                clusters[level - 1].one_value(comparable(values)) if level else comparable(values)
            )
            named_with_gaps = any(np.isnan(self.data.values[x]).any() for x in self._terms_of(name))
            if name in misclassified or np.isnan(by_unit).any() or named_with_gaps:
                unknown[name] = Measured(name, level, (name,))
        return unknown

    def _terms_of(self, column: str) -> list[str]:
        """List the table's predictors that are made from a column."""
        names = _conditioned_on(self.table)
        return [x for x in names if any(column == part for part, _ in self.data.sources[x])]

    @property
    def exist(self) -> bool:
        return bool(self.predictors or self._stated.columns)

    @cached_property
    def stand_ins(self) -> Dataset:
        """The data with those predictors' gaps filled, on which the path model is checked."""
        names = {name for column in self.predictors for name in self._terms_of(column)}
        values = {name: filled(self.data.values[name]) for name in names}
        return replace(self.data, values={**self.data.values, **values})

    def _categories(self, name: str) -> Family:
        stated, values = self._stated.columns.get(name), self.frame[name]
        return stated.described if stated else describe_categories(values)

    def _labels(self, name: str, described: Family) -> dict[str | None, str | None]:
        """Map the labels in a column's dummies to those of its categories, such as 8.0 to 8."""
        values = self.frame[name].dropna().drop_duplicates()
        positions = described.positions(read_discrete(values, described)).astype(int)
        labels = [described.categories[position] for position in positions]
        if is_categorical(values) and (unused := set(described.categories) - set(labels)):
            raise DataError(
                f"No row of {name!r} shows {listing(sorted(unused))}, so the model has no "
                "coefficient for that true category. Remove it from the column and from its matrix."
            )
        return dict(zip(map(str, values), labels, strict=True))

    def add_to(self, table: Table) -> tuple[Table, Dataset]:
        """Return the whole model and its data, once the numeric predictors are modelled."""
        described = {name: self._categories(name) for name in self.predictors}
        design, levels = Design(self.frame, described), _conditioned_on(table)
        for name in (x for x in described if x in table.lowest_levels and x not in levels):
            raise UnsupportedError(
                f"{name!r} is misclassified, and cannot be split into latent within and between "
                "parts. Name it at one level."
            )
        sources = {x: source for x, source in self.data.sources.items() if x not in levels}
        labels = {name: self._labels(name, family) for name, family in described.items()}
        given: dict[str, int] = {}
        for name, level in levels.items():
            atoms = [
                Atom(x, labels.get(x, {}).get(label, label)) for x, label in self.data.sources[name]
            ]
            design.add_product(name, atoms)
            known = [atom for atom in atoms if atom.variable not in described]
            if len(known) == len(atoms):
                given[name], sources[name] = level, self.data.sources[name]
            for atom in known:
                given[atom.source] = levels.get(
                    atom.source, min(level, given.get(atom.source, level))
                )
                sources[atom.source] = ((atom.variable, atom.category),)
        measurement = Measurement(
            predictors=tuple(self.predictors.values()),
            terms=design.terms,
            given=given,
            error_by=self._stated.error_by,
            gold_standards=self._gold.columns,
            error_groups=self._stated.error_groups,
        )
        rows = Rows(replace(with_families(table, described), measurement=measurement))
        sources |= measured_sources(rows.start, measurement)
        data = read_dataset(self.frame, rows.start, sources, self.data.clusters, self.data.groups)
        self._check_gaps(data, given)
        TrueValues(rows, design, PlugInEstimates(System(rows.start, data))).add()
        homes = {**table.lowest_levels, **{x.name: x.level for x in measurement.predictors}}
        rows.add_matrices(self._stated, homes)
        check_prevalences(System(rows.table, data), self._stated)
        return rows.table, data

    def _check_gaps(self, data: Dataset, given: dict[str, int]) -> None:
        index = self.frame.index
        for name in given:
            if (missing := np.isnan(data.values[name])).any():
                raise DataError(
                    f"{name!r} is missing in {rows_named(index, missing)}, and a number with gaps "
                    "cannot be part of a product. Impute it, or use measurement_error, which can."
                )
        for name, predictor in self.predictors.items():
            variable = data.values[next(x for x in data.sources if data.sources[x][0][0] == name)]
            if (missing := np.isnan(variable)).any():
                of_clusters = (
                    f", one for each {self.table.levels[predictor.level]!r},"
                    if predictor.level
                    else ""
                )
                warn(
                    f"The predictor {name!r} is missing in {rows_named(index, missing)}. The rows "
                    f"are kept, and its categories{of_clusters} are modelled given the other "
                    "predictors.",
                    DataWarning,
                )
