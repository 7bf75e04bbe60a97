"""Estimate functions of the parameters, and test statements about them, from the draws."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymlfa.arguments import names
from pymlfa.errors import ModelError, suggestion
from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import varying
from pymlfa.results.posterior import Posterior, read_scope
from pymlfa.results.summary import describe_draws
from pymlfa.spec import expressions
from pymlfa.spec.tokens import COMPARISONS, Cursor, statements
from pymlfa.structure.posterior_variables import derive
from pymlfa.structure.quantities import Scope

JOINT = "joint"
# Two sides that differ by at most this share of their size count as equal.
_ROUNDING = 1e-12

type Evaluator = Callable[[expressions.Expression, str], Any]
"""Takes an expression and its text. Returns its draws, or None if it has no standardised value."""


def hypothesis(
    fit: xr.DataTree,
    text: str | Sequence[str],
    *,
    standardized: bool | Scope = False,
    ci_prob: float = 0.95,
) -> pd.DataFrame:
    """Estimate expressions of the parameters, and test statements about them.

    Parameters
    ----------
    fit : xarray.DataTree
    text : str or list of str
        Expressions such as ``a*b``, inequalities such as ``a > b`` and equalities such as
        ``a == b``, separated by newlines or semicolons. A name is a label, a definition, or a
        parameter's name in backticks.
    standardized, ci_prob
        As in `summary`. Each side of a statement is standardised by itself, as a definition is.

    Returns
    -------
    pandas.DataFrame
        A row for each statement, with the columns of `summary` from ``mean`` on, for its left side
        minus its right side. ``probability`` is that of the inequality, or else of a positive
        value. An equality has a Wald test in ``wald``, ``df`` and ``p_value``, which takes the
        posterior as normal. With several equalities or several inequalities, a last row ``joint``
        has the test of all the equalities, and the probability of all the inequalities.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + a*x5 + b*x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> tests = mlfa.hypothesis(fit, "a > b; a == 1; b == `visual =~ x2`")
    >>> print(tests.loc["a > b", "probability"].round(1), tests.loc["joint", "df"])
    1.0 2.0
    """
    posterior = Posterior.of(fit)
    table, row_names = posterior.table, {}
    for position, row in enumerate(table.rows):
        for name in map(table.name, table.spellings(row)):
            row_names[name.replace(f" {row.op} ", row.op).replace(" ~1", "~1")] = position
            row_names[name] = position
    known = [*row_names, *table.labels, *(definition.name for definition in table.definitions)]
    evaluate = _evaluator(posterior, standardized, row_names)
    claims = dict(
        _read_statement(cursor, known, evaluate, posterior.by_chain.shape[:2])
        # Each entry is read apart, since a line that starts with a sign continues the one before.
        for entry in names(text, "text")
        for cursor in statements(entry)
    )
    if not claims:
        raise ModelError("The hypothesis is empty. Write one such as 'a > b'.")
    draws = np.stack([difference for _, difference in claims.values()], axis=-1)
    ops = np.array([op for op, _ in claims.values()])
    holds = np.stack([_holds(op, difference) for op, difference in claims.values()], axis=-1)
    result = pd.DataFrame(describe_draws(draws, ci_prob), index=list(claims))
    # A statement without a standardised value is neither true nor false.
    holds = np.where(np.isnan(draws), np.nan, holds)
    result = result.assign(
        probability=holds.mean(axis=(0, 1)), wald=np.nan, df=np.nan, p_value=np.nan
    )
    tested, ordered = ops == "==", ~np.isin(ops, ("", "=="))
    for position in np.flatnonzero(tested).tolist():
        result.iloc[position, -3:] = _wald(draws[..., [position]])
    if tested.sum() > 1 or ordered.sum() > 1:
        joint = JOINT if JOINT not in claims else f"({JOINT})"
        result.loc[joint] = np.nan
        if tested.any():
            result.iloc[-1, -3:] = _wald(draws[..., tested])
        if ordered.any():
            result.loc[joint, "probability"] = holds[..., ordered].prod(axis=-1).mean()
    return result


def _evaluator(
    posterior: Posterior, standardized: bool | Scope, row_names: dict[str, int]
) -> Evaluator:
    """Return the function that computes an expression's draws, raw or standardised."""
    if scope := read_scope(standardized):
        return posterior.standardized_expressions(
            scope, posterior.scaled(scope), row_names
        ).evaluate
    table, values = posterior.table, posterior.values
    known = {name: values[:, position] for name, position in (row_names | table.labels).items()}
    known |= dict(zip((d.name for d in table.definitions), derive(table, values), strict=True))
    return lambda expression, _: expressions.evaluate(expression, known)


def _read_statement(
    cursor: Cursor, known: Collection[str], evaluate: Evaluator, shape: tuple[int, ...]
) -> tuple[str, tuple[str, Reals]]:
    """Return a statement's text, and its operator with the draws of left side minus right."""
    sides = [expressions.read_sum(cursor)]
    texts = [expressions.render(cursor.tokens[: cursor.position])]
    if op := cursor.accept(*COMPARISONS):
        start = cursor.position
        sides.append(expressions.read_sum(cursor))
        texts.append(expressions.render(cursor.tokens[start : cursor.position]))
    comparison = op.text if op else ""
    written = f" {comparison} ".join(texts)
    cursor.expect_end("an operator, or one of ==, < and >. A parameter's name goes in backticks")
    for token in (token for side in sides for token in expressions.names(side)):
        if token.text not in known and token.text not in expressions.CONSTANTS:
            message = (
                f"{token.text!r} is not a label or a parameter.{suggestion(token.text, known)}"
            )
            raise ModelError(token.place.point(message))
    with np.errstate(all="ignore"):
        left, *right = map(evaluate, sides, texts)
        if any(side is None for side in (left, *right)):
            return written, (comparison, np.full(shape, np.nan))
        difference = np.broadcast_to(left - sum(right), math.prod(shape))
    if invalid := (~np.isfinite(difference)).mean():
        raise ModelError(
            sides[0].token.place.point(f"This has no finite value in {invalid:.1%} of the draws.")
        )
    # Sides that the model makes equal still differ by rounding.
    rounding = _ROUNDING * (np.abs(left) + np.abs(sum(right)))
    difference = np.where(abs(difference) <= rounding, 0.0, difference)
    return written, (comparison, difference.reshape(shape))


def _holds(op: str, difference: Reals) -> np.ndarray:
    """Return whether an inequality holds in each draw, or else whether the value is positive."""
    tests = {"<": np.less, "<=": np.less_equal, ">=": np.greater_equal}
    return tests.get(op, np.greater)(difference, 0)


def _wald(draws: Reals) -> tuple[float, float, float]:
    """Return the Wald statistic, degrees of freedom and p-value for all differences being 0.

    `draws` has shape (chains, draws, statements). The statistic is z' R^+ z, where z is each
    posterior mean over its sd, and R^+ is the pseudo-inverse of their correlation matrix. So a
    statement that others imply linearly, or that the model fixes, adds no degree of freedom.
    Statements that contradict each other or the model give infinity.
    """
    if np.isnan(draws).any():
        return np.nan, np.nan, np.nan
    free = varying(draws)
    flat = draws.reshape(-1, draws.shape[-1])
    if not free.any():
        return np.nan, 0.0, np.nan
    z = flat[:, free].mean(axis=0) / flat[:, free].std(axis=0, ddof=1)
    eigenvalues, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(flat[:, free].T)))
    kept, parts = eigenvalues > 1e-10, z @ vectors
    contradictory = (np.abs(parts[~kept]) > 1e-4).any() or flat[0, ~free].any()
    wald = np.inf if contradictory else float((parts[kept] ** 2 / eigenvalues[kept]).sum())
    return wald, float(kept.sum()), float(stats.chi2.sf(wald, kept.sum()))
