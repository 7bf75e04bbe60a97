"""Describe a path model, as `sem` writes it, as a system of equations.

Each level has its own factors and paths. An observed variable that several levels name is the sum
of its parts at those levels (Muthén, 1994), and a path that leaves it starts at that level's part.
A random coefficient is a variable of a cluster level that multiplies the path's cause.
"""

import graphlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from pymlfa.spec.measurement import Atom, Measured
from pymlfa.spec.table import LOG_VARIANCE, Row, Table
from pymlfa.structure.system.description import Description, Term, Variable
from pymlfa.structure.system.from_regression import equation_levels, regression_terms
from pymlfa.structure.system.terms import (
    covariance_rows,
    expand_atoms,
    with_coefficient,
    with_variable,
)


def describe_paths(table: Table, group: int) -> Description:
    """Return one group's equations, with those of any unknown categories among its predictors."""
    paths = _PathModel(table, group)
    terms: dict[Variable, list[Term]] = defaultdict(list)
    for level, name in paths.modelled:
        terms[paths.variable(level, name)] = []
    for position, row in paths.rows:
        if (row.is_path or row.lag or row.op == "~1") and not row.absent:
            # A cluster level's varying path differs between rows, so it enters the rows' equation.
            target = Variable(0, row.effect) if row.crosses_levels else None
            terms[target or paths.variable(row.level, row.effect)] += paths.terms(position, row)
    measured, responses, further = {}, {}, defaultdict[Variable, list[Variable]](list)
    for name, lowest in paths.homes.items():
        total = Variable(lowest, name)
        parts = [paths.variable(k, x) for k, x in paths.modelled if x == name and k >= lowest]
        terms[total] += [Term(None, (x,)) for x in parts if x != total and paths.is_part(x)]
        if name not in table.discrete:
            measured[total] = Measured(name, lowest, (name,))
            continue
        (column,) = table.columns_of([name])
        responses[Variable(0, column)] = Measured(column, lowest, (column,))
        if lowest:
            terms[Variable(0, name)] = [Term(None, (total,))]
        if name in table.parts:
            further[Variable(0, column)].append(Variable(0, name))
            terms[Variable(0, column)] += []
    continuous = list(terms)
    residuals = [(position, row) for position, row in paths.rows if not paths.is_family_noise(row)]
    if measurement := table.measurement:
        levels = equation_levels(table, measurement)
        of_logits = regression_terms(table, measurement, group, levels)
        terms |= of_logits
        continuous += [variable for variable in of_logits if variable.level > levels[variable.name]]
        residuals += [
            (k, x) for k, x in enumerate(table.rows) if x.group == group and x.lhs in levels
        ]
    log_variances = paths.log_variances()
    stages = [
        _causal_stages([x for x in continuous if x.level == level], terms, log_variances, further)
        for level in range(len(table.levels))
    ]
    return Description(
        group=group,
        terms=dict(terms),
        covariance_rows=covariance_rows(residuals, paths.variable),
        stages=stages,
        measured=measured,
        responses=responses,
        outcomes=table.columns_of(paths.homes),
        cluster_effects={
            level: [variable for stage in stages[level] for variable in stage]
            for level in range(1, len(stages))
        },
        log_variances=log_variances,
        parts=dict(further),
    )


@dataclass(frozen=True)
class _PathModel:
    """One group's rows of the table, and the variables that their names stand for."""

    table: Table
    group: int

    @cached_property
    def rows(self) -> list[tuple[int, Row]]:
        rows = self.table.rows
        return [(k, rows[k]) for k in self.table.path_rows if rows[k].group == self.group]

    @cached_property
    def modelled(self) -> list[tuple[int, str]]:
        """The level and the name of each variable that has an equation."""
        nodes = self.table.path_model.variance_rows
        return [(level, name) for group, level, name in nodes if group == self.group]

    @cached_property
    def homes(self) -> dict[str, int]:
        """The level at which each response is observed."""
        homes = {name: self.table.home_level(self.group, name) for _, name in self.modelled}
        return {name: level for name, level in homes.items() if level is not None}

    @cached_property
    def _split(self) -> set[tuple[int, str]]:
        """The responses whose part at their lowest level needs a separate variable.

        Other levels add to them, and a path starts from that part alone.
        """
        paths = (x for _, x in self.rows if x.op in ("=~", "~", LOG_VARIANCE) and not x.absent)
        causes = {(row.level, name) for row in paths for name in row.causes}
        added = {(self.homes.get(x, k), x) for k, x in self.modelled if k > self.homes.get(x, k)}
        added |= {(0, row.effect) for _, row in self.rows if row.crosses_levels}
        return causes & added

    def variable(self, level: int, name: str) -> Variable:
        """Return what a name stands for in the paths and covariances of a level."""
        return Variable(level, name, (level, name) in self._split)

    def is_part(self, variable: Variable) -> bool:
        """Say whether a variable is part of the response of its name, and not a factor."""
        return not self.table.is_latent((self.group, variable.level), variable.name)

    def is_family_noise(self, row: Row) -> bool:
        """Say whether a row is the variance of the noise that a response's family adds."""
        family = self.table.discrete.get(row.lhs)
        at_lowest = row.is_variance and self.homes.get(row.lhs) == row.level
        return at_lowest and family is not None and family.owns_residual

    def terms(self, position: int, row: Row) -> Iterator[Term]:
        """Yield what one path or intercept adds to its variable."""
        variables = [name for name in row.causes if (row.level, name) in self.modelled]
        predictors = [x for x in (*row.causes, row.moderator) if x and x not in variables]
        atoms = [atom for name in predictors for atom in self._atoms(name)]
        # Such a column is constant inside a cluster, so any row gives it.
        products = list(expand_atoms(self.table, atoms, 0))
        for name in reversed(variables):
            cause = self.variable(row.level, name)._replace(lag=row.lag)
            products = list(with_variable(cause, products))
        if not row.random:
            yield from with_coefficient(self.table, position, products)
        for level in self.table.random_levels(row) if row.random else ():
            yield from with_variable(Variable(level, row.random), products)

    def log_variances(self) -> dict[Variable, list[Term]]:
        """Return what is added to the logarithm of each variance that varies."""
        added: dict[Variable, list[Term]] = defaultdict(list)
        for position, row in self.rows:
            if row.op == LOG_VARIANCE and not row.absent:
                variance = self.table.rows[self.table.variance_rows[(*row.block, row.lhs)]]
                is_noise = self.is_family_noise(variance)
                variable = Variable(0, row.lhs) if is_noise else self.variable(row.level, row.lhs)
                added[variable] += self.terms(position, row)
                if row.random and not row.zero:
                    # The variance's own row holds the random part's mean already.
                    added[variable].append(Term(position, weight=-1.0))
        return dict(added)

    def _atoms(self, predictor: str) -> tuple[Atom, ...]:
        """Return the columns whose product is this predictor."""
        products = self.table.measurement.terms if self.table.measurement else {}
        return products.get(predictor, (Atom(predictor),))


def _causal_stages(
    variables: list[Variable],
    terms: Mapping[Variable, list[Term]],
    log_variances: Mapping[Variable, list[Term]],
    parts: Mapping[Variable, list[Variable]],
) -> list[list[Variable]]:
    """Give each variable a stage after those of its causes, or all one if they form a loop.

    One with a product of unknowns comes as late as it can. Those are then sampled given all the
    measurements that do not depend on it.
    """
    causes = {
        variable: [[x for x in term.variables if x in variables] for term in terms[variable]]
        for variable in variables
    }
    for variable in variables:
        # The residual is multiplied by a function of these, so each counts as in a product.
        of_variance = (x for term in log_variances.get(variable, ()) for x in term.variables)
        causes[variable] += [[x, x] for x in of_variance if x in variables]
        # A response is observed at its own stage, and needs all its parts by then.
        causes[variable] += [[part] for part in parts.get(variable, ())]
    sorter = graphlib.TopologicalSorter({x: list(itertools.chain(*causes[x])) for x in variables})
    try:
        sorter.prepare()
    except graphlib.CycleError:
        return [variables]
    order, waiting = list[Variable](), list[Variable]()
    while sorter.is_active():
        ready = sorter.get_ready()
        waiting += [x for x in ready if any(len(of_term) > 1 for of_term in causes[x])]
        chosen = [x for x in ready if x not in waiting] or [waiting.pop(0)]
        order += chosen
        sorter.done(*chosen)
    return [[variable] for variable in order]
