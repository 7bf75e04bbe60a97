"""Models with missing and misclassified categories, on the data of `generalized_zoo`.

As there, a name that ends in r belongs to the rooms and one that ends in s to the schools. The
predictors k have three categories, and the predictors m two. All have gaps.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.brute_force import BruteForce
from tests.fitting import SEED
from tests.generalized_zoo import _KINDS, random_point, zoo_data
from tests.helpers import ignoring

CATEGORIES = {
    **{name: ["a", "b", "c"] for name in ("k", "kr", "ks")},
    **{name: [0, 1] for name in ("m", "ms", "u1", "u2", "us")},
    "o1": [1, 2, 4, 5],
}
RATES = [[0.9, 0.1], [0.25, 0.75]]
DIFFERENTIAL = {0: RATES, 1: [[0.8, 0.2], [0.05, 0.95]]}
COUNTS = [[40, 6, 2], [3, 30, 7], [1, 4, 20]]
# A true category shows only as itself or as a neighbour.
BANDED = [[0.9, 0.1, 0, 0], [0.1, 0.7, 0.2, 0], [0, 0.1, 0.8, 0.1], [0, 0, 0.15, 0.85]]


@functools.cache
def _data():
    data, rows = zoo_data(1, rows=24), np.arange(24)
    return data.assign(
        x=(data["x"] - 3) / 2,
        k=pd.Series(np.array(list("abcbaca"))[rows % 7]).where(rows % 5 > 0),
        m=np.where(rows % 7 == 3, np.nan, rows % 5 < 2),
        kr=np.array([*"abc", None, *"cab", None, *"bbac"])[data["room"]],
        ks=np.array(["a", "b", None, "c", "a", None])[data["school"]],
        ms=np.array([0, 1, 1, np.nan, 1, 0])[data["school"]],
    )


@dataclass(eq=False)
class Case:
    factory: Callable
    text: str
    unknown: str
    """The columns whose categories the oracle runs through."""
    options: dict

    @property
    def data(self):
        return _data().copy()

    def build(self, **others):
        family = {x: _KINDS[x[0]] for x in self.data if x[0] in _KINDS and len(x) == 2}
        family = {x: kind for x, kind in family.items() if x in self.text}
        if self.factory is mlfa.measurement_error:
            family = family.get(self.text.split()[0], "gaussian")
        with ignoring():
            return self.factory(self.text, self.data, **{"family": family} | self.options | others)

    @functools.cached_property
    def model(self):
        return self.build()

    @functools.cached_property
    def point(self):
        """Unconstrained parameters far enough from the start for every effect to matter, and the
        reported table there."""
        return random_point(self.model, SEED, spread=0.3)

    @functools.cached_property
    def rows(self):
        """The data's records, with the cluster means that a cluster's log odds depend on."""
        data = self.data
        for level in self.point[1]["level"].unique()[1:]:
            if f"k{level[0]}" in self.unknown.split() or f"m{level[0]}" in self.unknown.split():
                means = data.groupby(level)[["x", "sex"]].transform("mean")
                data = data.join(means.add_prefix("mean(").add_suffix(")"))
        return data.to_dict("records")

    def oracle(self, values=None):
        """Return the oracle at the reported point, or at other values of the table's rows."""
        table, discrete = self.point[1], blueprint_of(self.model).formulation.table.discrete
        predictors = [x for x in discrete if x[0] in "km"]
        return BruteForce(
            table if values is None else table.assign(value=values),
            {x: family for x, family in discrete.items() if x not in predictors},
            self.options.get("group"),
            {x: CATEGORIES[x] for x in self.unknown.split()},
            self.options.get("error_by", ""),
            self.options.get("error_cov", {}),
            formula=self.factory is mlfa.measurement_error,
        )


def _sem(text, unknown, **options):
    return Case(mlfa.sem, text, unknown, options)


def _formula(text, unknown, **options):
    return Case(mlfa.measurement_error, text, unknown, options)


ONE_LEVEL = {
    "missing nominal": _sem("f =~ y1 + y2 + y3; f ~ k + x; y1 ~~ y2", "k"),
    "validated nominal": _sem(
        "f =~ y1 + o1 + c1; f ~ k + m + x",
        "k m",
        validation={"k": COUNTS},
        misclassification={"m": {"sensitivity": "beta(30, 10)", "specificity": 0.9}},
    ),
    "growth": Case(
        mlfa.growth,
        "i =~ 1*y1 + 1*y2 + 1*y3 + 1*y4; s =~ 0*y1 + 1*y2 + 2*y3 + 3*y4; i + s ~ m + k",
        "k m",
        {"misclassification": {"m": RATES}},
    ),
    "items in groups": _sem(
        "f =~ o1 + u2 + n1; f ~ m + x",
        "m",
        group="side",
        group_equal="loadings",
        link={"o1": "logit"},
        validation={"m": [[45, 5], [8, 32]]},
    ),
    "t items": Case(
        mlfa.cfa,
        "f =~ y1 + y2 + y3; f ~ k",
        "k",
        {"family": {"y1": "student_t", "y2": "student_t"}},
    ),
    "misclassified items": _sem(
        "f =~ y1 + u1 + o1; f ~ x", "u1 o1", misclassification={"u1": RATES, "o1": BANDED}
    ),
    "rates by a covariate": _sem(
        "f =~ y1 + y2 + u1; f ~ m",
        "m u1",
        misclassification={"m": DIFFERENTIAL, "u1": {0: DIFFERENTIAL[1], 1: RATES}},
        error_by="sex",
    ),
    "rates by an item with gaps": _sem(
        "f =~ y1 + u1 + u2; f ~ m", "m u1", misclassification={"m": DIFFERENTIAL}, error_by="u1"
    ),
    "rates by a predictor with gaps": _sem(
        "f =~ y1 + y2 + y3; f ~ m + k",
        "k m",
        validation={"m": {"a": [[18, 2], [5, 15]], "b": [[30, 1], [2, 9]], "c": [[9, 2], [1, 20]]}},
        error_by="k",
    ),
    "rates by a misclassified item": _sem(
        "f =~ y1 + y2 + u1; f ~ m",
        "m u1",
        misclassification={"m": DIFFERENTIAL, "u1": RATES},
        error_by="u1",
    ),
    "products": _sem(
        "f =~ y1 + y2 + u1; f ~ k + x + k:x; y2 + u1 ~ f:m", "k m", misclassification={"m": RATES}
    ),
    "numbers with gaps": _sem("f =~ y1 + y2 + u1; f ~ k + y3", "k"),
    "formula in groups": _formula(
        "y2 ~ y1 * m + x", "m", group="side", error_cov={"y1": 0.2}, misclassification={"m": RATES}
    ),
    "ordinal formula": _formula("o1 ~ y1 + k", "k", link="logit", error_cov={"y1": 0.2}),
    "t formula": _formula(
        "y2 ~ y1 + m",
        "m",
        family="student_t",
        error_cov={"y1": 0.2},
        misclassification={"m": RATES},
    ),
    "misclassified response": _formula(
        "o1 ~ y1 + m", "m o1", error_cov={"y1": 0.2}, misclassification={"m": RATES, "o1": BANDED}
    ),
    "case control": _formula(
        "u1 ~ m + y1",
        "m u1",
        link="logit",
        error_cov={"y1": 0.2},
        misclassification={"m": DIFFERENTIAL},
        error_by="u1",
    ),
}

_TWO = {"cluster": "school"}
_THREE = {"cluster": ["room", "school"]}
CLUSTERED = {
    "rows' categories": _sem(
        "level: 1\nf =~ y1 + y2 + o1\nf ~ k + x\nlevel: 2\ng =~ y1 + y2 + o1\ng ~ w",
        "k",
        **_TWO,
        validation={"k": COUNTS},
    ),
    "clusters' categories": _sem(
        "level: 1\nf =~ y1 + u1 + c1\nf ~ x\nlevel: 2\ng =~ y1 + u1 + ys + us\ng ~ ks + w",
        "ks",
        **_TWO,
    ),
    "both, in groups": _sem(
        "level: 1\nf =~ y1 + y2 + u1\nf ~ m\nlevel: 2\ny1 + u1 ~ ms",
        "m ms",
        **_TWO,
        group="side",
        misclassification={"m": RATES, "ms": [[0.9, 0.1], [0.1, 0.9]]},
    ),
    "clusters' rates that differ": _sem(
        "level: 1\ny1 ~ x\nlevel: 2\ny1 ~ ms",
        "ms",
        **_TWO,
        misclassification={"ms": DIFFERENTIAL},
        error_by="side",
    ),
    "misclassified cluster response": _sem(
        "level: 1\nf =~ y1 + y2 + u1\nlevel: 2\ng =~ y1 + y2 + us",
        "u1 us",
        **_TWO,
        misclassification={"u1": RATES, "us": RATES},
    ),
    "random coefficients": _sem(
        'level: 1\nf =~ y1 + rv("a")*y2 + u1\nf ~ rv("s")*m\nlevel: 2\ns + y1 ~ ks',
        "m ks",
        **_TWO,
        misclassification={"m": RATES},
    ),
    "rooms' categories": _sem(
        "level: 1\ny1 ~~ y1\nu1 ~ y2\nlevel: room\ny1 + u1 ~ kr\nlevel: school\ny1 ~ w",
        "kr",
        **_THREE,
    ),
    "schools' categories above rooms": _sem(
        "level: 1\ny1 + c1 ~ m\nlevel: room\ny1 ~~ yr\nlevel: school\ny1 + yr ~ ks",
        "m ks",
        **_THREE,
        misclassification={"m": RATES},
    ),
    "crossed": _sem(
        "level: 1\nf =~ y1 + y2 + u1\nf ~ k\nlevel: school\ny1 ~ ms\nlevel: area\ny1 ~~ u1",
        "k ms",
        cluster=["school", "area"],
        misclassification={"ms": RATES},
    ),
    "ordinal formula with clusters": _formula(
        "o1 ~ y1 + m + ks + (1 + m | school)",
        "m ks",
        error_cov={"y1": 0.2},
        misclassification={"m": RATES},
    ),
    "formula with clusters in groups": _formula(
        "u1 ~ m + x + (1 | school)",
        "m u1",
        group="side",
        misclassification={"m": DIFFERENTIAL, "u1": RATES},
        error_by="u1",
    ),
    "one effect": _sem(
        "level: 1\ny1 ~~ y2\nlevel: 2\ng =~ y1 + y2 + us\ng ~ ms\ny1 ~~ 0*y1\ny2 ~~ 0*y2",
        "ms",
        **_TWO,
        misclassification={"ms": RATES},
    ),
    "two effects": _formula(
        "y1 ~ m + ms + (1 | school)", "m ms", misclassification={"m": RATES, "ms": RATES}
    ),
}
ZOO = ONE_LEVEL | CLUSTERED
