"""What a table holds of its exploratory factors: which they are, and how they are rotated."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from pymlfa.arguments import flag
from pymlfa.errors import ModelError, listing, suggestion

type Weights = Literal["correlation", "covariance", "kaiser"]
type Target = pd.DataFrame | Mapping[str, list[str]] | None

CRITERIA = ("geomin", "oblimin", "quartimin", "varimax", "target", "bi-geomin")
_WEIGHTS = ("correlation", "covariance", "kaiser")
_FORM = re.compile(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*")


@dataclass(frozen=True)
class EfaBlock:
    """Factors of one group and level that share all their items, and are rotated together."""

    name: str
    group: int
    level: int
    factors: tuple[str, ...]

    @property
    def block(self) -> tuple[int, int]:
        return self.group, self.level


@dataclass(frozen=True)
class Rotation:
    """A criterion of simple structure, with its options."""

    criterion: str = "geomin"
    orthogonal: bool = False
    constant: float | None = None
    """Geomin's epsilon or oblimin's gamma, or None for the default."""
    weights: Weights = "correlation"
    """The loadings that are rotated: standardised ones, raw ones, or rows of length 1."""
    target: tuple[tuple[str, str, float], ...] = ()
    """For a target rotation, each targeted loading's factor, item and value."""
    by_variance: bool = False
    """Whether factors are ordered by the variance that they explain, or else as their items are."""

    def constant_for(self, factors: int) -> float:
        """Return epsilon or gamma. Geomin's default grows with the factors, as Mplus's does."""
        if self.constant is not None:
            return self.constant
        is_geomin = self.criterion.endswith("geomin")
        return {2: 0.0001, 3: 0.001}.get(factors, 0.01) if is_geomin else 0.0

    def __str__(self) -> str:
        """Return the text that `read_rotation` reads."""
        options = ["orthogonal"] * (self.orthogonal and self.criterion != "varimax")
        options += [] if self.constant is None else [f"{self.constant:g}"]
        options += [self.weights] * (self.weights != "correlation")
        return self.criterion + (f"({', '.join(options)})" if options else "")


def read_rotation(
    text: object, orthogonal: object = False, target: object = None, by_variance: bool = False
) -> Rotation:
    """Read a rotation such as `geomin` or `geomin(orthogonal, 0.5)`, and its target if any."""
    form = _FORM.fullmatch(text.lower()) if isinstance(text, str) else None
    name = form[1].replace("_", "-").replace("bigeomin", "bi-geomin") if form else str(text)
    if form is None or name not in CRITERIA:
        raise ModelError(
            f"There is no rotation {text!r:.60}.{suggestion(name, CRITERIA)} Choose from "
            f"{listing(CRITERIA)}."
        )
    options = [option.strip() for option in (form[2] or "").split(",") if option.strip()]
    is_orthogonal = flag(orthogonal, "orthogonal") or name == "varimax" or "orthogonal" in options
    if is_orthogonal and "oblique" in options:
        raise ModelError(f"The rotation {text!r} cannot be both oblique and orthogonal.")
    weights = [option for option in options if option in _WEIGHTS]
    numbers = [x for x in options if x not in ("orthogonal", "oblique", *weights)]
    if len(weights) > 1 or len(numbers) > 1:
        raise ModelError(f"The rotation {text!r} takes at most one number and one row weighting.")
    if (name == "target") != (target is not None):
        raise ModelError(
            "rotation='target' and target= go together, as in target={'f1': ['x1', 'x2'], "
            "'f2': ['x3', 'x4']}."
        )
    return Rotation(
        name,
        is_orthogonal,
        _read_constant(name, numbers[0]) if numbers else None,
        weights[0] if weights else "correlation",  # type: ignore[arg-type]
        () if target is None else _read_target(target),
        by_variance,
    )


def _read_constant(criterion: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ModelError(
            f"A rotation has no option {text!r}. The options are a number, 'oblique', "
            f"'orthogonal', {listing(_WEIGHTS)}."
        ) from None
    if criterion.endswith("geomin") and 0 < number < math.inf:
        return number
    # Jennrich (1979) shows that an oblique oblimin can have no minimum above about 0.8.
    if criterion == "oblimin" and -math.inf < number <= 0.8:
        return number
    raise ModelError(
        f"{criterion}({text}) is no rotation. geomin and bi-geomin take an epsilon above 0, and "
        "oblimin a gamma up to 0.8."
    )


def _read_target(target: object) -> tuple[tuple[str, str, float], ...]:
    """Read a frame of items by factors, with NaN for no target, or each factor's own items."""
    if isinstance(target, pd.DataFrame):
        try:
            cells = target.astype(float).items()
            entries = [(str(f), str(x), value) for f, c in cells for x, value in c.items()]
        except (TypeError, ValueError):
            raise ModelError("A target frame must hold numbers, and NaN for no target.") from None
    elif isinstance(target, Mapping) and all(isinstance(x, list | tuple) for x in target.values()):
        main_items = {str(factor): [str(x) for x in items] for factor, items in target.items()}
        items = dict.fromkeys(x for of_factor in main_items.values() for x in of_factor)
        entries = [
            (f, x, math.nan if x in main_items[f] else 0.0) for f in main_items for x in items
        ]
    else:
        raise ModelError(
            "target must map each factor to a list of its main items, or be a frame of items by "
            "factors with NaN where a loading has no target."
        )
    if any(math.isinf(value) for *_, value in entries) or not entries:
        raise ModelError("The target must have entries, and they must be finite or NaN.")
    return tuple(entries)
