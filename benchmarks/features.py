"""What a survey design or a latent interaction costs, beside the same model without it."""

import statistics
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import pymlfa as mlfa

REPEATS = 5


def seconds(arguments: dict[str, Any]) -> float:
    """Return the median time to build and to sample until ess=400, after one run to compile."""
    times = []
    for seed in range(1 + REPEATS):
        started = time.perf_counter()
        mlfa.sample(mlfa.sem(**arguments), ess=400, random_seed=seed, progressbar=False)
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def pairs() -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Yield a name, the model's arguments, and those that the feature changes."""
    rng = np.random.default_rng(0)
    pupils = mlfa.datasets.simulate_two_level(200, 25, 6, random_seed=0)
    pupils["w2"] = rng.lognormal(0, 0.4, pupils["school"].max() + 1)[pupils["school"]]
    pupils["w1"] = rng.lognormal(0, 0.4, len(pupils))
    items, design = "y1 + y2 + y3 + y4 + y5 + y6", {"weights": "w1", "psu": "school"}
    one_level = {"syntax": f"f =~ {items}", "data": pupils}
    yield "Weights: one Gaussian level", one_level, design
    two_levels = {"syntax": f"level: 1\nf =~ {items}\nlevel: 2\ng =~ {items}", "cluster": "school"}
    by_level = {"weights": {"within": "w1", "school": "w2"}}
    yield "Weights: two Gaussian levels", one_level | two_levels, by_level
    cut = {x: np.digitize(pupils[x], pupils[x].quantile([0.3, 0.7])) for x in items.split(" + ")}
    ordinal = one_level | {"data": pupils.assign(**cut), "ordered": True}
    yield "Weights: ordinal items", ordinal, design
    logit = {"syntax": "level: 1\ny1 ~ girl\nlevel: 2\ny1 ~~ y1", "cluster": "school"}
    yield "Weights: a two-level ordinal regression", ordinal | logit, by_level
    text = "f =~ 1*y1 + 1*y2 + 1*y3; g =~ 1*y4 + 1*y5 + 1*y6; y7 ~ 0.5*f + 0.5*g"
    linear = {"syntax": "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6; y7 ~ f + g"}
    linear["data"] = mlfa.simulate(text, 2000, random_seed=0)
    yield "A product of factors", linear, {"syntax": linear["syntax"] + " + f:g"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Feature | Without, s | With, s | Ratio |\n|---|---|---|---|")
    for name, plain, feature in pairs():
        without, with_it = seconds(plain), seconds(plain | feature)
        print(f"| {name} | {without:.2f} | {with_it:.2f} | {with_it / without:.1f} |", flush=True)
