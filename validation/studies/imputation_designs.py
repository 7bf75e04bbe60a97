"""Incomplete data sets whose analyses an imputation model must not distort.

In each, values are missing at random: more often at high values of a complete response.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats


@dataclass(frozen=True)
class Design:
    simulate: Callable
    analysis: str
    truth: dict
    """By the name that R gives the term. `var(x)` is a random slope's variance."""


def hide_at_random(values, cause, rng):
    """Hide about a third of the values, with log odds that rise by 0.8 per normal score."""
    scores = special.ndtri(stats.rankdata(cause) / (len(cause) + 1))
    return np.where(rng.random(len(values)) < special.expit(-0.75 + 0.8 * scores), np.nan, values)


def skewed_square(rng, hide, size=1000):
    x = np.exp(0.7 * rng.normal(size=size))
    y = 0.3 * x + 0.15 * x**2 + rng.normal(size=size)
    return pd.DataFrame({"y": y, "x": hide(x, y)})


def random_slope(rng, hide, clusters=60, size=15):
    g = np.repeat(np.arange(clusters), size)
    z = rng.normal(size=len(g))
    x = 0.3 * z + 0.5 * rng.normal(size=clusters)[g] + 0.8 * rng.normal(size=len(g))
    intercepts, slopes = 0.5 * rng.normal(size=(2, clusters))
    y = intercepts[g] + (0.5 + slopes[g]) * x + 0.3 * z + 0.3 * x * z + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": hide(x, y), "z": z, "g": g})


def rare_exposure(rng, hide, size=2000):
    z = rng.normal(size=size)
    x = 1.0 * (rng.random(size) < special.expit(-3.1 + 0.6 * z))
    y = 1 * (rng.random(size) < special.expit(-1.2 + x + 0.5 * z))
    return pd.DataFrame({"y": y, "x": hide(x, y + z / 2), "z": z})


def cox(rng, hide, size=600):
    z = 1.0 * (rng.random(size) < 0.5)
    x = 0.5 * z + rng.normal(size=size)
    time = (rng.exponential(size=size) / np.exp(0.8 * x + 0.5 * z)) ** (1 / 1.5)
    end = rng.uniform(0, 2, size)
    event, time = 1 * (time < end), np.minimum(time, end)
    return pd.DataFrame({"time": time, "event": event, "x": hide(x, event - time), "z": z})


def cluster_predictor(rng, hide, clusters=100, size=8):
    g, w = np.repeat(np.arange(clusters), size), rng.normal(size=clusters)
    x = 0.4 * w[g] + rng.normal(size=len(g))
    y = 0.5 * w[g] + 0.3 * x + 0.5 * rng.normal(size=clusters)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "w": hide(w, np.bincount(g, y))[g], "g": g})


DESIGNS = {
    "skewed square": Design(skewed_square, "y ~ x + I(x^2)", {"x": 0.3, "I(x^2)": 0.15}),
    "random slope": Design(
        random_slope, "y ~ x * z + (1 + x | g)", {"x": 0.5, "x:z": 0.3, "var(x)": 0.25}
    ),
    "rare exposure": Design(rare_exposure, "y ~ x + z", {"x": 1.0}),
    "Cox": Design(cox, "Surv(time, event) ~ x + z", {"x": 0.8, "z": 0.5}),
    "cluster-level predictor": Design(cluster_predictor, "y ~ x + w + (1 | g)", {"w": 0.5}),
}
