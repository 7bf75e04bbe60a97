"""Find the rows that a label, a name or a class of parameters stands for."""

from dataclasses import replace

from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.equalities import class_of
from pymlfa.spec.table import LOG_VARIANCE, PREDICTOR_MODEL, Table
from pymlfa.spec.tokens import compact

_VARIANCES = ("residuals", "lv.variances")
_COVARIANCES = ("residual.covariances", "lv.covariances")
_OF_FAMILIES = [parameter.variable.replace("_", ".") for parameter in FAMILY_PARAMETERS.values()]

CLASSES: dict[str, tuple[str, ...]] = {
    "loadings": ("loadings",),
    "regressions": ("regressions",),
    "intercepts": ("intercepts",),
    "thresholds": ("thresholds",),
    **{name: (name,) for name in _OF_FAMILIES},
    "means": ("means",),
    "log.variances": ("log.variances",),
    "variances": _VARIANCES,
    "covariances": _COVARIANCES,
    **{name: (name,) for name in _VARIANCES + _COVARIANCES},
}
"""For each class that a user may name, the classes of `class_of` that it covers."""
_BLAVAAN_CLASSES = {
    "lambda": "loadings",
    "beta": "regressions",
    "nu": "intercepts",
    "tau": "thresholds",
    "alpha": "means",
    "theta": "residuals",
    "psi": "lv.variances",
    "rho": "covariances",
}


NAMED = 5
"""The rank of a label or a full name. A higher rank is a more specific key."""


def select_rows(table: Table, key: str, subject: str) -> tuple[int, list[int]]:
    """Return how specific a key is, and the positions of the rows that it selects.

    The rank is 5 for a label or a full name, 4 for a name without its group, 2 for a class, and 1
    for a class that covers two, such as "variances". `subject` opens the error, as in "The prior
    for".
    """
    rows = list(enumerate(table.rows))
    if key in table.labels:
        return NAMED, [position for position, row in rows if row.label == key]
    # A name without its group stands for the row in every group.
    for rank, namer in ((NAMED, table), (NAMED - 1, replace(table, groups=("",)))):
        if named := [
            position
            for position, row in rows
            if any(compact(namer.name(same)) == compact(key) for same in table.spellings(row))
        ]:
            # Only a space tells a family's `y ~disp` from the regression `y ~ disp`.
            exact = [position for position in named if namer.name(table.rows[position]) == key]
            several_kinds = len({table.rows[position].op for position in named}) > 1
            if several_kinds and not exact:
                choices = listing(dict.fromkeys(namer.name(table.rows[k]) for k in named))
                raise ModelError(f"{subject} {key!r} is ambiguous. Write one of {choices} exactly.")
            return rank, exact if several_kinds else named
    classes = CLASSES.get(_BLAVAAN_CLASSES.get(key, key.replace("_", ".")))
    if classes is None:
        hint = suggestion(key, [*CLASSES, *table.labels, *table.names])
        raise ModelError(
            f"{subject} {key!r} matches nothing.{hint} Use a label, a parameter's name or one of "
            f"{listing(CLASSES, most=len(CLASSES))}."
        )
    # The mean of a random log variance has no class: what suits a variance or a mean would not.
    of_variances = {row.parameter for _, row in rows if row.op == LOG_VARIANCE and row.random}
    candidates = [
        position
        for position, row in rows
        if row.rule != PREDICTOR_MODEL and not (row.free and row.parameter in of_variances)
    ]
    return 3 - len(classes), [k for k in candidates if class_of(table, table.rows[k]) in classes]
