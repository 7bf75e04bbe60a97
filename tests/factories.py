"""Every factory behind one signature, with data that suit it, for tests that run on them all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import pymlfa as mlfa


@dataclass(frozen=True)
class Names:
    """The names of the columns that a model uses."""

    items: tuple[str, ...] = ("y1", "y2", "y3", "y4")
    predictor: str = "x"
    """A predictor that varies over the rows."""
    trait: str = "w"
    """A variable that is constant in each cluster."""
    cluster: str | tuple[str, ...] = "g"

    @property
    def clusters(self):
        return [self.cluster] if isinstance(self.cluster, str) else list(self.cluster)


@dataclass(frozen=True)
class FactoryCase:
    """A call of one factory, and the data that it suits."""

    factory: Callable
    kind: str = "gaussian"
    """The items' kind: gaussian, binary, ordinal or counts."""
    takes: str = ""
    """The inputs that the factory takes, of: text, predictor, trait, clusters, ordinal, counts."""
    responses: int = 4
    size: int = 12
    """The number of rows in a cluster."""

    def build(self, data, names=None, **options):
        return self.factory(data, names or Names(), **options)

    def data(self, clusters=30, between=0.5, kind=None):
        """Simulate four items of one factor, with cluster effects whose size is `between`."""
        size = self.size
        rng, g = np.random.default_rng(0), np.repeat(np.arange(clusters), size)
        x, w = rng.normal(size=len(g)), rng.normal(size=clusters)[g]
        effects = between * (rng.normal(size=(clusters, 1)) + rng.normal(size=(clusters, 4)))
        factor = rng.normal(size=(len(g), 1)) + 0.3 * x[:, None]
        if self.responses == 1 and self.kind == "binary":
            effects, factor = 2 * effects, rng.normal(size=(size, 1))[np.arange(len(g)) % size]
        eta = factor + effects[g]
        y = eta + rng.normal(size=eta.shape)
        values = {
            "gaussian": y,
            "binary": 1.0 * (y > 0),
            "ordinal": np.array([1.0, 2, 4])[np.digitize(y, [-0.6, 0.6])],
            "counts": rng.poisson(np.exp(1 + eta / 2)).astype(float),
        }[kind or self.kind]
        design = {"g": g + 1, "h": np.arange(len(g)) % size, "x": x, "w": w}
        return pd.DataFrame(design | dict(zip(Names.items, values.T, strict=True)))


def summed(names):
    return " + ".join(f"`{name}`" for name in names)


def by_text(factory):
    def build(data, names, marker="", **options):
        first, *others = names.items
        lines = ["level: 1", f"f =~ {marker}{summed(names.items)}", f"f ~ `{names.predictor}`"]
        for k in range(len(names.clusters)):
            lines += [f"level: {k + 2}", *(f"`{x}` ~~ `{x}`" for x in (first, *others))]
        lines += [f"`{first}` ~ `{names.trait}`"]
        return factory(lines, data, cluster=names.clusters, **options)

    return build


def growth(data, names, **options):
    level = " + ".join(f"1*`{x}`" for x in names.items)
    lines = ["level: 1", f"i =~ {level}", "i ~ 0", f"i ~ `{names.predictor}`"]
    for k in range(len(names.clusters)):
        lines += [f"level: {k + 2}", f"j{k} =~ {level}"]
    lines += [f"j{k} ~ `{names.trait}`"]
    return mlfa.growth(lines, data, cluster=names.clusters, **options)


def multilevel_factor(data, names, **options):
    within, covariates = {"f": names.items}, [names.predictor, names.trait]
    return mlfa.multilevel_factor(
        data, cluster=names.clusters, within=within, covariates=covariates, **options
    )


def measurement_error(data, names, **options):
    y, mismeasured, *others = names.items
    terms = summed([mismeasured, *others, names.predictor, names.trait])
    formula = f"`{y}` ~ {terms}" + "".join(f" + (1 | `{x}`)" for x in names.clusters)
    return mlfa.measurement_error(formula, data, reliability={mismeasured: 0.9}, **options)


def mixed_response(data, names, **options):
    responses = [*names.items, names.trait]
    return mlfa.mixed_response(
        data, responses=responses, cluster=names.cluster, predictors=names.predictor, **options
    )


GENERAL = "predictor trait clusters ordinal counts"
FACTORIES = {
    "sem": FactoryCase(by_text(mlfa.sem), takes=f"text {GENERAL}"),
    "cfa": FactoryCase(by_text(mlfa.cfa), takes=f"text {GENERAL}"),
    "growth": FactoryCase(growth, takes=f"text {GENERAL}"),
    "multilevel_factor": FactoryCase(multilevel_factor, takes=GENERAL),
    # Four items identify one factor.
    "efa": FactoryCase(
        lambda d, n, **o: mlfa.efa(
            d, factors=1, items=n.items, cluster=n.clusters, between_factors=0, **o
        ),
        takes="clusters ordinal counts",
    ),
    "poisson_cfa": FactoryCase(
        lambda d, n, **o: mlfa.poisson_cfa(d, factors={"f": n.items}, cluster=n.clusters, **o),
        "counts",
        "clusters counts",
    ),
    "random_loading_irt": FactoryCase(
        lambda d, n, **o: mlfa.random_loading_irt(d, items=n.items, cluster=n.cluster, **o),
        "binary",
        "ordinal",
        # Binary answers say little about a cluster's own discriminations.
        size=60,
    ),
    "random_item_irt": FactoryCase(
        lambda d, n, **o: mlfa.random_item_irt(
            d, response=n.items[0], person=n.cluster, item="h", **o
        ),
        "binary",
        "ordinal",
        responses=1,
    ),
    "idfa": FactoryCase(
        lambda d, n, **o: mlfa.idfa(d, items=n.items, person=n.cluster, covariates=n.trait, **o),
        takes="trait ordinal",
    ),
    "multilevel_var": FactoryCase(
        lambda d, n, **o: mlfa.multilevel_var(
            d,
            variables=n.items,
            person=n.cluster,
            time="h",
            random_lags=False,
            covariates=n.trait,
            **o,
        ),
        takes="trait",
    ),
    "measurement_error": FactoryCase(
        measurement_error, takes="predictor trait clusters counts", responses=2
    ),
    "mixed_response": FactoryCase(mixed_response, takes="predictor trait ordinal"),
}
DISTINCT = [name for name in FACTORIES if name != "cfa"]
"""For the costly tests. `cfa` builds the same model as `sem`, as `test_registries.py` checks."""


def taking(feature):
    """Return the names of the factories that take this kind of input."""
    return [name for name, case in FACTORIES.items() if feature in case.takes.split()]


def renamed(**changes):
    return replace(Names(), **changes)
