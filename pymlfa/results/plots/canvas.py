"""What the plots share: colours, panels, and room for long names."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which readers with colour blindness can tell apart.
MAIN, ALERT, FAINT = "#0072B2", "#D55E00", "#999999"
COLOURS = (MAIN, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", ALERT)

CHARACTER_WIDTH = 0.075
"""In inches, at the size of tick labels."""
# A label of this many characters is 3.3 inches wide, about as wide as a panel.
_LONGEST = 44


def shortened(name: object, longest: int = _LONGEST) -> str:
    """Return a name as a label. A long one loses its middle, since items differ at their ends."""
    text = str(name)
    if len(text) > longest:
        # Each name of a pair keeps its own ends.
        parts = text.split(", ") if text.count(", ") == 1 else [text]
        half = longest // len(parts) // 2
        text = ", ".join(
            x if len(x) <= 2 * half else x[:half] + "\u2026" + x[1 - half :] for x in parts
        )
    # Matplotlib would read text between dollar signs as mathematics.
    return text.replace("$", r"\$")


def label_width(labels: Sequence[object]) -> float:
    """Estimate the width of the longest of these labels, in inches."""
    return CHARACTER_WIDTH * max((len(shortened(label)) for label in labels), default=0)


def panels(
    count: int, size: tuple[float, float], columns: int | None = None, **grid: object
) -> tuple["Figure", list["Axes"]]:
    """Return a figure of `size` inches, and its `count` panels row by row.

    pyplot is imported here, so that it loads only when a plot is made.
    """
    from matplotlib import pyplot

    columns = columns or count
    figure, axes = pyplot.subplots(
        math.ceil(count / columns),
        columns,
        figsize=size,
        layout="constrained",
        squeeze=False,
        gridspec_kw=grid,
    )
    for spare in axes.flat[count:]:
        spare.remove()
    for panel in axes.flat[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, list(axes.flat[:count])


def name_rows(axes: "Axes", labels: Sequence[object]) -> None:
    """Label the vertical positions 0, 1, ... from the top down."""
    axes.set_yticks(np.arange(len(labels)), [shortened(label) for label in labels])
    axes.set_ylim(len(labels) - 0.4, -0.6)


def title_of(rows: pd.DataFrame) -> str:
    """Return a panel's title from the level and the group that these rows of a table share."""
    level, group = rows["level"].iloc[0], rows["group"].iloc[0]
    return ", ".join(shortened(part, 30) for part in (level, group) if str(part))
