"""Write the `priors=` argument into the table, and check every prior against its row."""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.spec.equalities import class_of
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import Row, Table
from pymlfa.spec.tokens import located

_VARIANCES = ("residuals", "lv.variances")
_COVARIANCES = ("residual.covariances", "lv.covariances")

PRIOR_CLASSES: dict[str, tuple[str, ...]] = {
    "loadings": ("loadings",),
    "regressions": ("regressions",),
    "intercepts": ("intercepts",),
    "means": ("means",),
    "variances": _VARIANCES,
    "covariances": _COVARIANCES,
    **{name: (name,) for name in _VARIANCES + _COVARIANCES},
}
_BLAVAAN_CLASSES = {
    "lambda": "loadings",
    "beta": "regressions",
    "nu": "intercepts",
    "alpha": "means",
    "theta": "residuals",
    "psi": "lv.variances",
    "rho": "covariances",
}


def choose_priors(table: Table, priors: Mapping[str, str] | None, notices: list[str]) -> Table:
    """A name or a label wins over `prior()` in the text, which wins over a class."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ModelError("priors must be a mapping, such as {'loadings': 'normal(0, 1)'}.")
    ranked = [(3, row.parameter, row.prior) for row in table.rows if row.prior]
    for key, text in (priors or {}).items():
        if not isinstance(key, str) or not isinstance(text, str):
            raise ModelError(f"The prior for {key!r} must be text, such as 'normal(0, 1)'.")
        parse_prior(text)
        rank, rows = _match(table, key)
        if not any(row.free for row in rows):
            raise ModelError(f"The prior for {key!r} matches no free parameter. Remove it.")
        ranked += [(rank, row.parameter, text) for row in rows]
    chosen = {parameter: text for _, parameter, text in sorted(ranked, key=lambda x: x[0])}
    for row in table.rows:
        if row.prior and not row.free:
            message = f"{table.name(row)!r} is fixed, so its prior has no effect."
            notices.append(located(row.place, message + " Write NA* to free it."))
    return table.with_rows(
        _with_prior(table, row, chosen.get(row.parameter, "") if row.free else "")
        for row in table.rows
    )


def _match(table: Table, key: str) -> tuple[int, list[Row]]:
    if key in table.labels:
        return 4, [row for row in table.rows if row.label == key]
    compact = "".join(key.split())
    if named := [row for row in table.rows if "".join(table.name(row).split()) == compact]:
        return 4, named
    classes = PRIOR_CLASSES.get(_BLAVAAN_CLASSES.get(key, key.replace("_", ".")))
    if classes is None:
        hint = suggestion(key, [*PRIOR_CLASSES, *table.labels, *table.names])
        raise ModelError(
            f"The prior for {key!r} matches nothing.{hint} Use a label, a parameter's name or "
            f"one of {listing(PRIOR_CLASSES, most=len(PRIOR_CLASSES))}."
        )
    return 3 - len(classes), [row for row in table.rows if class_of(table, row) in classes]


def _with_prior(table: Table, row: Row, text: str) -> Row:
    if not text:
        return replace(row, prior="") if row.prior else row
    try:
        prior = parse_prior(text)
    except ModelError as error:
        raise ModelError(located(row.place, str(error))) from None
    tied = table.parameters[row.parameter or ""]
    if any(table.rows[position].is_variance for position in tied):
        prior = replace(prior, suffix=prior.suffix or "prec")
    elif prior.suffix:
        message = f"{table.name(row)!r} is not a variance, so its prior takes no [{prior.suffix}]."
        raise ModelError(located(row.place, message))
    return replace(row, prior=str(prior))
