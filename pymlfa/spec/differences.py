"""Notices for model text that lavaan or blavaan would read as another model."""

from pymlfa.errors import listing
from pymlfa.spec import composites
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.discrete import LINK_VARIANCE
from pymlfa.spec.fixing import RULE as FIXED_BY_ARGUMENT
from pymlfa.spec.table import Table
from pymlfa.spec.tokens import located
from pymlfa.spec.validity import ZERO_VARIANCE


def note_differences(table: Table, conventions: Conventions, tau_prior: bool) -> list[str]:
    """Return a notice for each place where lavaan or blavaan would fit another model.

    `table` is validated, and has only the text's priors. `tau_prior` says whether `priors=` uses
    blavaan's name for the thresholds.
    """
    return [
        *_zeroed_covariances(table),
        *_residuals_left_fixed(table),
        *_threshold_priors(table, tau_prior),
        *composites.note_differences(table, conventions.orthogonal),
    ]


def _zeroed_covariances(table: Table) -> list[str]:
    """Note the covariances that `f ~~ 0*f` fixes at 0 here, and that lavaan still estimates."""
    zeroed = {
        (row.lhs, row.rhs): None
        for row in table.rows
        if row.rule == ZERO_VARIANCE
        for variance in map(table.rows.__getitem__, table.variance_pair(row))
        if variance.zero and variance.place and variance.rule != FIXED_BY_ARGUMENT
    }
    if not zeroed:
        return []
    lhs, rhs = next(iter(zeroed))
    return [
        "A variable whose variance is fixed at 0 has no covariances, so these are 0 too: "
        f"{listing(f'{a} ~~ {b}' for a, b in zeroed)}. lavaan leaves them free, and so fits "
        f"another model. To confirm, write each as in {lhs} ~~ 0*{rhs}."
    ]


def _residuals_left_fixed(table: Table) -> list[str]:
    """Note that `u ~~ u` leaves a categorical item's variance fixed, where lavaan frees it."""
    rows = [
        row
        for row in table.rows
        if row.is_variance and row.place and row.rule == LINK_VARIANCE
        if table.discrete[row.lhs].categories
    ]
    if not rows:
        return []
    name, value = rows[0].lhs, rows[0].value
    message = (
        f"The residual variance of {listing(dict.fromkeys(row.lhs for row in rows))} is written, "
        "and stays fixed, since it sets a categorical item's scale. lavaan's theta "
        f"parameterisation would free it. Write {name} ~~ NA*{name} to free it, or "
        f"{name} ~~ {'1' if value == 1 else '(pi^2/3)'}*{name} to confirm."
    )
    return [located(rows[0].place, message)]


def _threshold_priors(table: Table, tau_prior: bool) -> list[str]:
    """Note that blavaan's prior for a threshold after the first is on log(t_k - t_(k-1))."""
    later = [table.rows[k] for positions in table.thresholds.values() for k in positions[1:]]
    rows = [row for row in later if row.free and (row.prior or tau_prior)]
    if not rows:
        return []
    key = "thresholds" if tau_prior else f"{rows[0].lhs} | {rows[0].rhs}"
    return [
        f"The priors on the thresholds of {listing(dict.fromkeys(row.lhs for row in rows))} are "
        "for the thresholds themselves. In blavaan, each after an item's first is for the "
        "logarithm of the gap from the one before. To confirm, give them in priors= under "
        f"pymlfa's names, such as {key!r}."
    ]
