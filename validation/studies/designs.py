"""The simulation studies of Asparouhov and Muthen (2012), with the figures that they print."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import pymlfa as mlfa

FIVE = [f"y{k}" for k in range(1, 6)]


@dataclass(frozen=True)
class Design:
    generate: Callable
    build: Callable
    published: dict
    """Each parameter's true value, absolute bias and coverage."""
    nominal_coverage: bool = True
    """Whether intervals should cover 95%. Priors about the true values make them cover more."""

    @property
    def truth(self):
        return {name: figures[0] for name, figures in self.published.items()}


def each(pattern, items=FIVE):
    return [pattern.format(item) for item in items]


def table_1(size):
    levels = {"within": (1.5, 1.2), "j": (0.8, 0.5), "k": (1.0, 1.5)}
    lines = []
    for level, (loading, variance) in levels.items():
        lines += [f"level: {level}", *each(f"f =~ {loading}*{{0}}; {{0}} ~~ {variance}*{{0}}")]
    lines += each("{} ~ 2.2*1")
    names = [f"{name}{at}" for at in ("", " @j", " @k") for name in ("f =~ y1", "y1 ~~ y1")]
    truths = [*(value for pair in levels.values() for value in pair), 2.2]
    bias, coverage = {
        10: ([0.07, 0.05, 0.21, 0.24, 0.45, 0.75, 0.01], [0.92, 0.96, 0.97, 0.99, 0.99, 1, 0.99]),
        30: ([0.01, 0.0, 0.1, 0.04, 0.03, 0.15, 0.01], [0.95, 0.95, 0.93, 0.92, 0.99, 0.97, 0.97]),
    }[size]
    return Design(
        lambda rng: mlfa.simulate(lines, cluster={"j": size, "k": size}, random_seed=rng),
        lambda data, **options: mlfa.multilevel_factor(
            data, cluster=["j", "k"], within={"f": FIVE}, between={"f": FIVE}, **options
        ),
        dict(zip([*names, "y1 ~1 @k"], zip(truths, bias, coverage, strict=True), strict=True)),
    )


def table_2():
    """Table 1's smallest design, with the priors that the paper takes from a first fit."""
    first, priors = table_1(10), {}
    for level, (mean, variance, scale) in {"j": (1.1, 1.5, 1), "k": (1.4, 3.5, 3)}.items():
        priors |= dict.fromkeys(each(f"f =~ {{}} @{level}"), f"normal({mean}, {variance**0.5})")
        priors |= dict.fromkeys(each(f"{{0}} ~~ {{0}} @{level}"), f"inv_gamma(2.3, {scale})[var]")
    bias = [0.07, 0.05, 0.16, 0.05, 0.28, 0.12, 0.0]
    coverage = [0.92, 0.97, 0.98, 1, 0.94, 1, 0.97]
    figures = zip(first.truth.values(), bias, coverage, strict=True)
    return replace(
        first,
        build=lambda data: first.build(data, priors=priors),
        published=dict(zip(first.truth, figures, strict=True)),
        nominal_coverage=False,
    )


def table_3():
    lines, paths = [], "y1 ~ {}*y3 + {}*y4; y2 ~ {}*y3 + {}*y4"
    for level, (first, second, both) in {"j": (0.5, 0.8, 0.4), "k": (1.5, 0.9, 0.7)}.items():
        lines += [f"level: {level}", paths.format(0.3, -0.3, 0.5, -0.5)]
        for a, b in (("y1", "y2"), ("y3", "y4")):
            lines += [f"{a} ~~ {first}*{a} + {both}*{b}", f"{b} ~~ {second}*{b}"]
    lines += ["y1 + y3 | 0.2*t1", "y2 + y4 | -0.5*t1"]
    free = paths.format("b1", "b2", "b3", "b4") + "; y1 ~~ y2; y3 ~~ y4"
    return Design(
        lambda rng: mlfa.simulate(lines, cluster={"j": 30, "k": 30}, random_seed=rng),
        lambda data: mlfa.sem(["level: j", free, "level: k", free], data, cluster=["j", "k"]),
        {
            "b1": (0.3, 0.0, 0.97),
            "y1 ~~ y1 @j": (0.5, 0.01, 0.98),
            "y1 ~~ y2 @j": (0.4, 0.05, 0.97),
            "y1 | False|True @k": (0.2, 0.0, 0.9),
        },
    )


def random_loadings(items):
    return ["level: 1", *each('f =~ rv("s{0}")*{0}', items), "level: 2"]


def table_4():
    start = random_loadings(FIVE)
    lines = start + each("{0} ~~ 0.6*{0}; s{0} ~ 1*1; s{0} ~~ 0.2*s{0}")
    free = start + each("{0} ~~ {0}")
    return Design(
        lambda rng: mlfa.simulate(lines, cluster={"j": 100}, cluster_size=10, random_seed=rng),
        lambda data: mlfa.sem(free, data, cluster="j"),
        {
            "y1 ~~ y1": (1.0, 0.0, 0.97),
            "y1 ~1 @j": (0.0, 0.01, 0.95),
            "f =~ y1": (1.0, 0.01, 0.96),
            "y1 ~~ y1 @j": (0.6, 0.02, 0.89),
            "sy1 ~~ sy1 @j": (0.2, 0.02, 0.91),
        },
    )


def table_6():
    start = random_loadings(FIVE)
    lines = start + each("{0} ~~ 0.6*{0}; s{0} ~ 1*1; s{0} ~~ 0.3*s{0}")
    lines += each("{} | -2*t1 + -0.5*t2 + 0.5*t3 + 2*t4")
    free = start + each("{0} ~~ {0}")
    return Design(
        lambda rng: mlfa.simulate(lines, cluster={"j": 100}, cluster_size=10, random_seed=rng),
        lambda data: mlfa.sem(free, data, cluster="j"),
        {
            "y1 | 1|2 @j": (-2.0, 0.05, 0.96),
            "f =~ y1": (1.0, 0.03, 0.92),
            "y1 ~~ y1 @j": (0.6, 0.05, 0.91),
            "sy1 ~~ sy1 @j": (0.3, 0.05, 0.89),
        },
    )


def table_11():
    start = ["level: 1", 'e =~ rv("s")*y', "level: 2"]
    lines = [*start, "y ~~ 1.6*y; s ~ 2*1; s ~~ 0.5*s"]
    free = [*start, "y ~~ y; s ~ a*1; s ~~ v*s", "theta := a^2 + v"]
    return Design(
        lambda rng: mlfa.simulate(lines, cluster={"j": 100}, cluster_size=10, random_seed=rng),
        lambda data: mlfa.sem(free, data, cluster="j"),
        {"y ~1 @j": (0.0, 0.01, 0.91), "theta": (4.5, 0.04, 0.9), "y ~~ y @j": (1.6, 0.11, 0.88)},
    )


DESIGNS = {
    "table_1_of_10": table_1(10),
    "table_1_of_30": table_1(30),
    "table_2": table_2(),
    "table_3": table_3(),
    "table_4": table_4(),
    "table_6": table_6(),
    "table_11": table_11(),
}
