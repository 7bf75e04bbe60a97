"""Refuse tables that describe no distribution, and fix the covariances of zero variances at 0."""

import graphlib

import numpy as np

from pymlfa.errors import ModelError, listing
from pymlfa.spec.discrete import check_discrete
from pymlfa.spec.lags import check_lags
from pymlfa.spec.limits import MAX_FREE_PARAMETERS
from pymlfa.spec.log_variances import check_log_variances
from pymlfa.spec.loops import feedback_loops
from pymlfa.spec.table import Row, Table
from pymlfa.spec.tokens import located
from pymlfa.spec.varying import check_varying

ZERO_VARIANCE = "zero_variance"


def validate(table: Table) -> Table:
    """Run every check, and return the table with any impossible covariances fixed at 0."""
    table = check_distribution(table)
    check_names_and_size(table)
    return table


def check_distribution(table: Table) -> Table:
    """Refuse negative variances, repeated paths, unsolvable loops and unsupported structures.

    Return the table with the covariances of zero variances fixed at 0.
    """
    table = _zero_impossible_covariances(table)
    paths: dict[object, Row] = {}
    for row in table.rows:
        if row.is_variance and (row.value < 0 or (row.free and row.upper <= 0)):
            message = f"{table.name(row)!r} is a variance, and cannot be negative."
            raise ModelError(located(row.place, message))
        path = (row.block, *sorted(row.causes), row.effect, *sorted(row.moderator.split(":")))
        if row.is_path and paths.setdefault(path, row) is not row:
            twice = "twice" if row.product else "both as a loading and as a regression"
            cause = row.rhs if row.product else row.cause
            message = f"The path from {cause!r} to {row.effect!r} is written {twice}. Keep one."
            raise ModelError(located(row.place, message))
    factor_order(table)
    _check_fixed_loops(table)
    check_lags(table)
    check_varying(table)
    check_log_variances(table)
    check_discrete(table)
    return table


def check_names_and_size(table: Table) -> None:
    """Refuse a table with no free parameter, with too many, or with two rows of one name."""
    if not table.parameters:
        raise ModelError("The model has no free parameter, so there is nothing to estimate.")
    if len(table.parameters) > MAX_FREE_PARAMETERS:
        raise ModelError(
            f"The model has {len(table.parameters):,} free parameters; the limit is "
            f"{MAX_FREE_PARAMETERS:,}."
        )
    if len(set(table.names)) < len(table.rows):
        repeated = {name for name in table.names if table.names.count(name) > 1}
        raise ModelError(f"Two parameters share the name {listing(repeated)}. Rename a column.")


def factor_order(table: Table) -> list[tuple[int, int, str]]:
    """Return the latent variables as (group, level, name), each after its latent indicators.

    A random coefficient comes after the factors at the ends of its path.
    """
    below: dict[tuple[int, int, str], list[tuple[int, int, str]]] = {
        (*block, name): [] for block in table.blocks for name in table.factors(block)
    }
    for row in table.rows:
        if row.op == "=~" and table.is_latent(row.block, row.rhs):
            below[(*row.block, row.lhs)].append((*row.block, row.rhs))
    for node, row in table.coefficients.items():
        below[node] += [x for name in row.variables if (x := (*row.block, name)) in table.latents]
    try:
        return list(graphlib.TopologicalSorter(below).static_order())
    except graphlib.CycleError as cycle:
        circle = listing(name for _, _, name in cycle.args[1][1:])
        raise ModelError(f"The factors {circle} are indicators of each other.") from None


def _check_fixed_loops(table: Table) -> None:
    """Refuse a feedback loop of fixed paths A for which I - A has no inverse."""
    values = np.array([row.value for row in table.rows])
    for loop in feedback_loops(table):
        # A free path has no value yet, and leaves its loop to the sampler.
        if all(table.rows[k].fixed for k in loop.rows) and abs(loop.determinant(values)) < 1e-12:
            raise ModelError(
                f"The feedback loop through {listing(loop.variables)} has no solution with these "
                "values of its paths. Change one of them."
            )


def _zero_impossible_covariances(table: Table) -> Table:
    """Fix at 0 the default covariances of a variable whose variance is 0. Refuse written ones."""
    without_variance = {
        key for key, position in table.variance_rows.items() if table.rows[position].zero
    }

    def apply_rule(row: Row) -> Row:
        names = [name for name in (row.lhs, row.rhs) if (*row.block, name) in without_variance]
        if not row.is_covariance or row.zero or not names:
            return row
        if row.written:
            message = (
                f"{table.name(row)!r} must be 0, because the variance of {names[0]!r} is fixed "
                "at 0. Remove the covariance or free the variance."
            )
            raise ModelError(located(row.place, message))
        return row.fix(0.0, ZERO_VARIANCE)

    return table.with_rows(apply_rule(row) for row in table.rows)
