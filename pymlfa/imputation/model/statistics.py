"""The statistics of the completed data by which the chains are judged.

An analysis sees the completed data, and not the parameters. So the chains record each imputed
column's mean or shares, its spread, its closest correlation, and the spread of its cluster means.
With an analysis they also record each term's correlation with the response.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.model.derived import Formula
from pymlfa.imputation.model.specification import Specification
from pymlfa.kernels.jit import Reals


@dataclass(frozen=True)
class Statistic:
    name: str
    column: str
    """The imputed column that it is about."""
    standard_error: float
    """Roughly, as if the rows were complete and independent."""


class Statistics:
    """Computes all the statistics of completed data at once, in the order of `described`."""

    def __init__(self, specification: Specification) -> None:
        self.rules, self.clusters = specification.rules, specification.clusters
        known = self.rules.applied(specification.values)
        imputed = [name for name, x in known.items() if np.isnan(x).any()]
        distributions = specification.distributions.items()
        nominal = {name: np.array(x.codes) for name, x in distributions if x.kind == "nominal"}
        self.nominal = {name: nominal[name] for name in imputed if name in nominal}
        self.numeric = [name for name in known if name not in nominal]
        terms = _changing_terms(specification, self.numeric, imputed)
        self.formulas = [formula for _, formula in terms.values()]
        names = [*self.numeric, *terms]
        frame = pd.DataFrame(self._matrix(known).T, columns=names)
        # Where a question was not asked, or a formula is undefined, the observed mean stands in.
        self.stand_ins = frame.mean().fillna(0.0).to_numpy()[:, None]
        self.with_mean = [names.index(name) for name in imputed if name in self.numeric]
        self.with_sd = [k for k in self.with_mean if frame[names[k]].nunique() > 2]
        correlations = frame[self.numeric].corr().abs().fillna(0.0).to_numpy()
        closest = (
            (correlations - 2 * np.eye(len(correlations))).argmax(axis=1) if self.numeric else []
        )
        pairs = {
            tuple(sorted((k, closest[k]))): names[k] for k in self.with_mean if closest[k] != k
        }
        for name, (column, _) in terms.items():
            pairs[names.index(name), names.index(specification.analysis.responses[-1])] = column
        self.pairs = np.array(list(pairs), np.intp).reshape(-1, 2).T
        self.described = [
            *self._describe_moments(frame, list(pairs.values())),
            *self._describe_shares(specification, known),
        ]

    def _matrix(self, known: Values) -> Reals:
        """Return the numeric columns and the analysis's terms x rows."""
        rows = [*(known[x] for x in self.numeric), *(formula(known) for formula in self.formulas)]
        return np.array(rows).reshape(len(rows), len(next(iter(known.values()))))

    def _describe_moments(self, frame: pd.DataFrame, of_pairs: list[str]) -> Iterator[Statistic]:
        names, sds, size = list(frame.columns), frame.std().fillna(0.0).to_numpy(), len(frame)
        for k in self.with_mean:
            yield Statistic(f"mean({names[k]})", names[k], sds[k] / size**0.5)
        for k in self.with_sd:
            # With the kurtosis, since a long tail makes a standard deviation far less certain.
            squares = (frame[names[k]] - frame[names[k]].mean()) ** 2
            yield Statistic(f"sd({names[k]})", names[k], squares.std() / (2 * sds[k] * size**0.5))
        for first, second, column in zip(*self.pairs, of_pairs, strict=True):
            yield Statistic(f"cor({names[first]}, {names[second]})", column, size**-0.5)
        for clusters in self.clusters:
            for k in self.with_mean:
                sd = pd.Series(clusters.means(frame[names[k]].to_numpy())).std()
                error = np.nan_to_num(sd) / (2 * clusters.size) ** 0.5
                yield Statistic(f"sd({names[k]} by {clusters.name})", names[k], error)

    def _describe_shares(self, specification: Specification, known: Values) -> Iterator[Statistic]:
        for name, codes in self.nominal.items():
            coding, observed = specification.codings.get(name), ~np.isnan(known[name])
            labels = dict(zip(coding.codes, coding.categories, strict=True)) if coding else {}
            for code in codes:
                error = (known[name][observed] == code).std() / len(observed) ** 0.5
                yield Statistic(f"share({name} is {labels.get(code, f'{code:g}')})", name, error)

    def __call__(self, values: Values) -> Reals:
        known = self.rules.applied(values)
        matrix = self._matrix(known)
        if self.rules.skips or self.rules.formulas or self.formulas:
            matrix = np.where(np.isnan(matrix), self.stand_ins, matrix)
        means, size = matrix.mean(axis=1), matrix.shape[1]
        matrix -= means[:, None]
        sds = np.sqrt(np.einsum("ij,ij->i", matrix, matrix) / size)
        covariances = np.array([matrix[a] @ matrix[b] for a, b in self.pairs.T]) / size
        between = [
            (np.bincount(x.codes, matrix[k]) / np.bincount(x.codes)).std()
            for x in self.clusters
            for k in self.with_mean
        ]
        shares = [
            (known[name] == codes[:, None]).mean(axis=1) for name, codes in self.nominal.items()
        ]
        correlations = covariances / np.maximum(sds[self.pairs].prod(axis=0), 1e-300)
        return np.concatenate(
            [means[self.with_mean], sds[self.with_sd], correlations, between, *shares]
        )


def _changing_terms(
    specification: Specification, numeric: list[str], imputed: list[str]
) -> dict[str, tuple[str, Formula]]:
    """Name the terms whose relation to the response is imputed, each with such a column."""
    terms = {}
    for term in specification.analysis.terms:
        columns = [*(x for part in term for x in part.columns), *specification.analysis.responses]
        if (changing := [x for x in columns if x in imputed]) and set(columns) <= set(numeric):
            product = Formula("*".join(f"({part.expression})" for part in term))
            terms[f"term {':'.join(part.name for part in term)}"] = changing[0], product
    return terms
