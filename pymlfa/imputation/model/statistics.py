"""The statistics of the completed data by which the chains are judged.

An analysis sees the completed data, and not the parameters. So the chains record each imputed
column's mean or shares, its spread, and its relations with other columns.
"""

from collections.abc import Callable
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
    """Computes all the statistics of completed data at once."""

    def __init__(self, specification: Specification) -> None:
        self.rules, self.clusters = specification.rules, specification.clusters
        known, size = self.rules.applied(specification.values), len(specification.frame)
        imputed = [x for x in known if np.isnan(known[x]).any() and not np.isnan(known[x]).all()]
        nominal = {
            x: d.codes for x, d in specification.distributions.items() if d.kind == "nominal"
        }
        self.nominal = {name: np.array(nominal[name]) for name in imputed if name in nominal}
        numeric = [
            name for name in known if name not in nominal and pd.Series(known[name]).nunique() > 1
        ]
        self.products = _analysis_products(specification, numeric, imputed)
        frame = pd.DataFrame(
            {x: known[x] for x in numeric} | {x: f(known) for x, (_, f) in self.products.items()}
        )
        self.names, self.numeric = list(frame.columns), numeric
        self.stand_ins = frame.mean().fillna(0.0).to_numpy()[:, None]
        self.imputed = [self.names.index(x) for x in imputed if x in numeric]
        sds, names = frame.std().to_numpy(), self.names
        pairs = {
            tuple(sorted(pair)): names[pair[0]] for pair in _closest_pairs(frame, self.imputed)
        }
        if specification.analysis.response in numeric:
            response = names.index(specification.analysis.responses[-1])
            pairs |= {
                (names.index(x), response): column for x, (column, _) in self.products.items()
            }
        self.pairs = np.array(list(pairs), np.intp).reshape(-1, 2).T
        self.described = [
            *(Statistic(f"mean({names[k]})", names[k], sds[k] / size**0.5) for k in self.imputed),
            *(
                Statistic(f"sd({names[k]})", names[k], sds[k] / (2 * size) ** 0.5)
                for k in self.imputed
            ),
            *(
                Statistic(f"cor({names[a]}, {names[b]})", x, size**-0.5)
                for (a, b), x in pairs.items()
            ),
            *(
                Statistic(
                    f"sd({names[k]} by {x.name})",
                    names[k],
                    np.nanstd(x.means(known[names[k]])) / (2 * x.size) ** 0.5,
                )
                for x in self.clusters
                for k in self.imputed
            ),
        ]
        for name, codes in self.nominal.items():
            coding = specification.codings.get(name)
            labels = dict(zip(coding.codes, coding.categories, strict=True)) if coding else {}
            for code in codes:
                share = (known[name] == code).sum() / (~np.isnan(known[name])).sum()
                label = labels.get(code, f"{code:g}")
                self.described.append(
                    Statistic(
                        f"share({name} is {label})", name, (share * (1 - share) / size) ** 0.5
                    )
                )

    def __call__(self, values: Values) -> Reals:
        known = self.rules.applied(values)
        matrix = np.array(
            [*(known[x] for x in self.numeric), *(f(known) for _, f in self.products.values())]
        )
        matrix = matrix.reshape(len(self.names), -1)
        if self.rules.skips or self.rules.formulas or self.products:
            matrix = np.where(np.isnan(matrix), self.stand_ins, matrix)
        means = matrix.mean(axis=1)
        matrix -= means[:, None]
        sds = np.sqrt(np.einsum("ij,ij->i", matrix, matrix) / matrix.shape[1])
        first, second = self.pairs
        covariances = np.einsum("ij,ij->i", matrix[first], matrix[second]) / matrix.shape[1]
        return np.concatenate(
            [
                means[self.imputed],
                sds[self.imputed],
                covariances / np.maximum(sds[first] * sds[second], 1e-300),
                [
                    np.std(np.bincount(x.codes, matrix[k]) / np.bincount(x.codes))
                    for x in self.clusters
                    for k in self.imputed
                ],
                *(
                    (known[name] == codes[:, None]).mean(axis=1)
                    for name, codes in self.nominal.items()
                ),
            ]
        )


def _closest_pairs(frame: pd.DataFrame, columns: list[int]) -> list[tuple[int, int]]:
    """Pair each of these columns with the one with which it correlates most."""
    correlations = frame.corr().abs().fillna(0.0).to_numpy() - 2 * np.eye(frame.shape[1])
    return [(k, int(correlations[k].argmax())) for k in columns if frame.shape[1] > 1]


def _analysis_products(
    specification: Specification, numeric: list[str], imputed: list[str]
) -> dict[str, tuple[str, Callable[[Values], Reals]]]:
    """Return by name each term of the analysis that imputations change, with one such column."""
    products: dict[str, tuple[str, Callable[[Values], Reals]]] = {}
    for term in specification.analysis.terms:
        columns = [name for part in term for name in part.columns]
        changing = [x for x in (*columns, specification.analysis.response) if x in imputed]
        if changing and set(columns) <= set(numeric):
            formula = Formula("*".join(f"({part.expression})" for part in term))
            products[f"term {':'.join(part.name for part in term)}"] = changing[0], formula
    return products
