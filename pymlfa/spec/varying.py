"""The table's rules for coefficients that vary: at random over clusters, or with a covariate.

In `y ~ rv("s")*x`, the name `s` is a latent variable at each cluster level that mentions it, and
the coefficient is the sum of those. The row `y ~ x` only repeats that coefficient's mean. In
`y ~ f:z`, the path from the factor `f` is multiplied by the covariate `z`, and in `y ~ f:g` by
another factor. A block is one group at one level.
"""

import graphlib
import math
from collections.abc import Sequence

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.program import Term
from pymlfa.spec.table import LOG_VARIANCE, BlockKey, Row, Table
from pymlfa.spec.tokens import located

RANDOM_MEAN = "random_mean"
RANDOM_SCALE = "random_scale"

type Blocks = dict[BlockKey, list[Term]]


def declare_coefficients(blocks: Blocks, levels: Sequence[str]) -> Blocks:
    """Make each coefficient a factor without indicators where it varies, as lavaan does."""
    declared = {block: list(terms) for block, terms in blocks.items()}
    level_of: dict[tuple[int, str], int] = {}
    for (group, level), terms in blocks.items():
        for term in (term for term in terms if term.random):
            name = term.random
            _check_random_term(term, terms)
            if level_of.setdefault((group, name), level) != level:
                message = f"rv({name!r}) stands at two levels. Give each its own name."
                raise ModelError(located(term.place, message))
            others = [(group, k) for k in range(1, len(levels)) if k != level]
            chosen = [key for key in others if any(name in x.names for x in blocks[key])]
            if not chosen and len(others) != 1:
                raise ModelError(located(term.place, _why_nowhere(name, others, levels)))
            for key in chosen or others:
                declared[key].append(Term(name, "=~", name, {"fixed": (0.0,)}, implied=True))
    return declared


def _check_random_term(term: Term, terms: list[Term]) -> None:
    """Refuse `rv()` on anything but a path, a variance or a factor's intercept."""
    message = ""
    if term.op == "~1" and not any(x.op == "=~" and x.lhs == term.lhs for x in terms):
        message = (
            f"Only a factor's intercept takes rv(). {term.lhs!r} gets a random intercept by being "
            f"named at the cluster level, as in {term.lhs} ~~ {term.lhs}."
        )
    elif term.op not in ("=~", "~", "~1") and (term.op, term.rhs) != (LOG_VARIANCE, ""):
        message = (
            "rv() belongs on a loading, a regression, a variance or a factor's intercept. For a "
            'covariance that differs by cluster, write a random slope: y ~ rv("s")*x.'
        )
    if message:
        raise UnsupportedError(located(term.place, message))


def _why_nowhere(name: str, others: list[BlockKey], levels: Sequence[str]) -> str:
    """Return the message for a random coefficient that has no level to vary over."""
    if not others:
        further = "a further column in cluster=" if len(levels) > 1 else "cluster="
        return (
            f"rv({name!r}) needs clusters to vary over. Name them with {further}, and give each "
            "level a block, as in 'level: 1' and 'level: 2'."
        )
    return (
        f"No level mentions {name!r}. Write {name} ~~ {name} under each of "
        f"{listing(levels[k] for _, k in others)} that it varies over."
    )


def coefficients_with_mean(blocks: Blocks, block: BlockKey, growth: bool) -> dict[str, bool]:
    """Return the random coefficients of this block, and whether each has a free mean here.

    A coefficient that varies at several levels has its mean at the last. A factor's random
    intercept has mean 0 unless one is asked for, as it does without `rv()`.
    """
    has_mean = {}
    of_group = {key: terms for key, terms in blocks.items() if key[0] == block[0]}
    factors = {key: {x.lhs for x in terms if x.op == "=~"} for key, terms in of_group.items()}
    for key, terms in of_group.items():
        for term in (term for term in terms if term.random in factors[block] and key != block):
            last = max(k for k, names in factors.items() if term.random in names and k != key)
            wanted = term.op != "~1" or growth or "fixed" in term.modifiers
            has_mean[term.random] = last == block and wanted
    return has_mean


def tie_means(table: Table) -> list[list[int]]:
    """Return pairs of rows to make equal: each `rv()` row, and its coefficient's mean."""
    ties = []
    for position, row in enumerate(table.rows):
        if not row.random:
            continue
        levels = table.random_levels(row)
        means = [table.intercept_rows[row.group, level, row.random] for level in levels]
        stated = [k for k in means if not table.rows[k].zero]
        # An indicator of a factor with mean 1 has its loading as its mean.
        stated = stated or [
            k
            for level in levels
            for k in table.blocks[row.group, level]
            if table.rows[k].is_path and table.rows[k].effect == row.random
            if _has_mean_one(table, table.rows[k])
        ]
        ties.append([position, (stated or means)[-1]])
    return ties


def _has_mean_one(table: Table, path: Row) -> bool:
    """Return whether a path's cause has its intercept fixed at 1."""
    at = table.intercept_rows.get((*path.block, path.cause))
    return at is not None and table.rows[at].fixed and table.rows[at].value == 1


def scale_by_variance(table: Table, blocks: Blocks) -> Table:
    """Fix at 1 the variance of a factor with random loadings that nothing else scales."""
    released = {
        (*block, term.lhs)
        for block, terms in blocks.items()
        for term in terms
        if term.op == "~~" and term.lhs == term.rhs
        if any(isinstance(x, float) and math.isnan(x) for x in term.modifiers.get("fixed", ()))
    }
    loadings = [row for row in table.rows if row.op == "=~" and row.lhs != row.rhs]
    unscaled = {(*row.block, row.lhs) for row in loadings if row.random}
    unscaled -= {(*row.block, row.lhs) for row in loadings if row.fixed and row.value}
    # Loadings that an earlier factor shares carry its scale over.
    first = {row.parameter: (*row.block, row.lhs) for row in reversed(loadings) if row.free}
    unscaled -= {
        node
        for row in loadings
        if row.free and first[row.parameter] != (node := (*row.block, row.lhs))
    }
    keys = {table.rows[table.variance_rows[node]].parameter for node in unscaled - released}
    return table.with_rows(
        row.fix(1.0, RANDOM_SCALE) if row.free and row.parameter in keys else row
        for row in table.rows
    )


def causal_order(table: Table, block: BlockKey) -> list[int]:
    """Return the positions of a block's paths and intercepts, each after all into its cause.

    A feedback loop has no such order, and is refused.
    """
    rows = {k: table.rows[k] for k in table.blocks[block]}
    rows = {k: row for k, row in rows.items() if (row.is_path or row.op == "~1") and not row.absent}
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for row in rows.values():
        sorter.add(row.effect, *row.causes)
    try:
        rank = {name: k for k, name in enumerate(sorter.static_order())}
    except graphlib.CycleError as cycle:
        raise UnsupportedError(
            f"{listing(cycle.args[1][1:])} explain each other. A model with rv() or with "
            "products cannot have a feedback loop."
        ) from None
    return sorted(rows, key=lambda k: rank[rows[k].effect])


def check_varying(table: Table) -> None:
    """Refuse the structures that are not supported together with varying coefficients."""
    if not table.varying:
        return
    for block in table.blocks:
        paths = [table.rows[position] for position in causal_order(table, block)]
        for row in paths:
            if message := _fault(table, row, {x for path in paths for x in path.causes}):
                raise UnsupportedError(located(row.place, f"{table.name(row)!r}: {message}"))


def _fault(table: Table, row: Row, causes: set[str]) -> str:
    """Return why a path is unsupported, or "". `causes` names all the block's paths' causes."""
    for name in (name for name in row.causes if not table.is_latent(row.block, name)):
        if not table.is_continuous(name) and table.home_level(row.group, name) == row.level:
            return (
                "with rv() or products, a categorical response cannot explain another variable. "
                f"To use the observed values of {name!r}, copy the column and regress on the copy."
            )
    final = not table.is_latent(row.block, row.effect) and row.effect not in causes
    if row.crosses_levels and not (final and table.home_level(row.group, row.effect) == 0):
        return (
            "above the first level, a path can vary only if it ends at a response of the rows "
            "that explains nothing at that level. Give the rows a factor whose intercept is "
            "random, and let its loadings vary. For a covariate of the clusters, add its own "
            "term to this level."
        )
    return ""
