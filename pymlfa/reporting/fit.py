"""Make a report's table of fit indices, each with how to read it."""

import pandas as pd

from pymlfa.reporting import document
from pymlfa.reporting.numbers import Style

_LOWER = "Lower is better, among models of the same data."
_INDICES = {
    "ppp": ("Posterior predictive p", "Near 0.5 is good. Under 0.05 shows misfit, large or small."),
    "brmsea": ("BRMSEA", "Under 0.06 is often called good, and over 0.10 poor."),
    "bcfi": ("BCFI", "Over 0.95 is often called good, and under 0.90 poor."),
    "btli": ("BTLI", "Like BCFI, with a penalty for parameters."),
    "srmr": ("SRMR", "A typical residual correlation. Under 0.08 is called good."),
    "srmr_between": ("SRMR between", "The same for the clusters. Few clusters alone raise it."),
    "looic": ("LOOIC", _LOWER),
    "waic": ("WAIC", "Like LOOIC."),
    "dic": ("DIC", "Like LOOIC."),
    "p_loo": ("Effective parameters", "By LOO. Far more than the model has suggests outliers."),
}
_CRITERIA = ("looic", "waic", "dic", "p_loo")
# The smallest share above zero among the 500 replicates.
_LEAST_P = 0.002


def fit_table(indices: pd.Series, style: Style) -> document.Table:
    """Lay out the result of `fit_indices`."""
    rows: list[list[str] | str] = []
    for key, (name, reading) in _INDICES.items():
        if key in indices:
            decimals = 1 if key in _CRITERIA else 3
            value = style.number(indices[key], bounded=key != "btli", decimals=decimals)
            if key == "ppp" and indices[key] < _LEAST_P:
                value = f"< {style.number(_LEAST_P, bounded=True, decimals=3)}"
            is_within = key == "srmr" and "srmr_between" in indices
            rows.append([f"{name} within" if is_within else name, value, reading])
    note = "The cut-offs are conventions (Hu and Bentler, 1999), and not tests."
    note *= any(key in indices for key in ("brmsea", "srmr"))
    if indices.attrs["unit"] != "row":
        note += f" The criteria are marginal: they predict a new {indices.attrs['unit']} cluster."
    elif indices.attrs["likelihood"] == "conditional":
        note += " The criteria are conditional: they predict a new row of the known clusters."
    title = "Fit indices" * style.for_paper
    return document.Table(title, ["Index", "Value", "How to read it"], rows, "lrl", note.strip())
