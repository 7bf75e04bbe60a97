"""From a formula and the stated errors to a table and its data."""

from dataclasses import replace

from pymlfa.data.dataset import Dataset, Source, read_dataset
from pymlfa.errors import ModelError
from pymlfa.factories.measurement.error_rows import add_errors
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.rows import Rows
from pymlfa.factories.measurement.terms import Design
from pymlfa.factories.measurement.true_values import TrueValues
from pymlfa.spec.regression import Measured, Regression
from pymlfa.spec.table import WITHIN, Table
from pymlfa.spec.validity import check_names_and_size
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.system import System


def write_table(request: Request) -> tuple[Table, Dataset]:
    formula, rows = request.formula, Rows(_empty_table(request))
    design = Design(request.frame, request.categories)
    fixed = design.expand(formula.terms)
    random = [
        (rows.empty.levels.index(":".join(own.cluster)), design.expand(own.terms), own.correlated)
        for own in formula.groups
    ]
    if not fixed and not random:
        raise ModelError("The formula has no terms. For a mean alone, write y ~ 1.")
    rows.add_regression(formula.response, fixed, random)
    every = (atom for own in design.terms.values() for atom in own)
    given = [atom for atom in every if atom.variable not in request.uncertain]
    response = Measured(formula.response, 0, request.columns(formula.response))
    regression = Regression(
        response=response,
        predictors=tuple(request.uncertain.values()),
        terms=design.terms,
        given={atom.source: request.predictor_levels[atom.variable] for atom in given},
        errors=tuple(own.part for own in request.errors),
        error_by=request.error_by,
        error_groups=request.error_groups,
    )
    table = replace(rows.table, measurement=regression)
    sources = _measured_sources(table, regression)
    sources |= {atom.source: ((atom.variable, atom.category),) for atom in given}
    data = read_dataset(request.frame, table, sources, request.clusters, None)
    # The remaining rows depend on the data.
    system = System(table, data)
    TrueValues(rows, design, PlugInEstimates(system), request.erring, request.conditional).add()
    regression = replace(regression, errors=tuple(add_errors(request, rows, system)))
    table = replace(rows.table, measurement=regression)
    check_names_and_size(table)
    return table, data


def _empty_table(request: Request) -> Table:
    described = {name: own for name, own in request.categories.items() if own}
    nominal = {name: own for name, own in described.items() if own.family == "nominal"}
    discrete = {name: own for name, own in described.items() if name not in nominal}
    discrete |= {request.formula.response: request.family} if request.family else {}
    levels = (WITHIN, *(own.name for own in request.clusters))
    return Table((), frozenset(), levels, discrete=discrete, nominal=nominal)


def _measured_sources(table: Table, regression: Regression) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for name in (name for own in regression.measured for name in own.columns):
        labels = (
            table.nominal[name].latent_utilities(name) if name in table.nominal else {name: None}
        )
        sources |= {variable: ((name, label),) for variable, label in labels.items()}
    return sources
