"""From a formula and the stated errors to a parameter table and its data."""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.data.dataset import Dataset, Source, read_dataset
from pymlfa.errors import ModelError
from pymlfa.factories.measurement.error_rows import add_errors
from pymlfa.factories.measurement.misclassification import check_prevalences
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.terms import Design
from pymlfa.factories.measurement.true_values import TrueValues
from pymlfa.families.base import Family
from pymlfa.spec.measurement import Measured, Measurement, Regression
from pymlfa.spec.table import WITHIN, Table
from pymlfa.spec.validity import check_names_and_size
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.system import System


def write_table(request: Request) -> tuple[Table, Dataset]:
    """Write the regression's rows, read the data, and add the rows that depend on them."""
    formula, misclassification = request.formula, request.misclassification
    empty = Table(
        (),
        frozenset(),
        levels=(WITHIN, *(clusters.name for clusters in request.clusters)),
        groups=tuple(map(str, request.groups.labels)) if request.groups else ("",),
    )
    rows = Rows(with_families(empty, {**request.categories, formula.response: request.family}))
    design = Design(request.frame, request.categories)
    fixed = design.expand(formula.terms)
    random = [
        (empty.levels.index(":".join(part.cluster)), design.expand(part.terms), part.correlated)
        for part in formula.groups
    ]
    if not fixed and not random:
        raise ModelError("The formula has no terms. For a mean alone, write y ~ 1.")
    rows.add_regression(formula.response, fixed, random)
    every_atom = (atom for atoms in design.terms.values() for atom in atoms)
    given = [atom for atom in every_atom if atom.variable not in request.uncertain]
    regression = Regression(
        response=Measured(formula.response, 0, request.columns(formula.response)),
        predictors=tuple(request.uncertain.values()),
        terms=design.terms,
        given={atom.source: request.predictor_levels[atom.variable] for atom in given},
        errors=tuple(stated.part for stated in request.errors),
        error_by=misclassification.error_by,
        gold_standards=request.gold_standards,
        error_groups=misclassification.error_groups,
    )
    table = replace(rows.table, measurement=regression)
    sources = measured_sources(table, regression)
    sources |= {atom.source: ((atom.variable, atom.category),) for atom in given}
    data = read_dataset(request.frame, table, sources, request.clusters, request.groups)
    # A reliability is a share of the population's variance.
    system = System(table, replace(data, survey=request.survey.read(table, data)))
    TrueValues(
        rows, design, PlugInEstimates(system), request.with_errors, request.conditional
    ).add()
    regression = replace(regression, errors=tuple(add_errors(request, rows, system)))
    rows.add_matrices(misclassification, {x.name: x.level for x in regression.measured})
    table = replace(rows.table, measurement=regression)
    check_prevalences(System(table, data), misclassification)
    check_names_and_size(table)
    return table, data


def with_families(table: Table, families: Mapping[str, Family | None]) -> Table:
    """Add the columns' families and categories to a table. A Gaussian column has None."""
    described = {name: family for name, family in families.items() if family}
    nominal = {name: x for name, x in described.items() if x.support == "unordered"}
    discrete = {name: x for name, x in described.items() if name not in nominal}
    of_responses = {name: x for name, x in table.nominal.items() if x.parts(name)}
    return replace(table, discrete={**table.discrete, **discrete}, nominal=of_responses | nominal)


def measured_sources(table: Table, measurement: Measurement) -> dict[str, Source]:
    """Say how to read each measured column: as it is, or if it is nominal as dummies."""
    sources: dict[str, Source] = {}
    for name in (name for variable in measurement.measured for name in variable.columns):
        labels = (
            table.nominal[name].latent_utilities(name) if name in table.nominal else {name: None}
        )
        sources |= {variable: ((name, label),) for variable, label in labels.items()}
    return sources
