"""Compute the means and covariances of a block whose equations multiply its own variables.

Each variable is a polynomial in the normal residuals and in the centred predictors.
With C the polynomials' coefficients and M the covariance matrix of their monomials, by Isserlis's
theorem, the variables have the covariance matrix C M C'. A block is one level of one group.
"""

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal_polynomials import Expectations, Polynomial, lifted
from pymlfa.spec.table import BlockKey
from pymlfa.spec.varying import causal_order
from pymlfa.structure.equations import Path, propagate
from pymlfa.structure.observations import Observations

_RESIDUALS, _PREDICTORS = range(2)


def centred_columns(observations: Observations, key: BlockKey, names: list[str]) -> Reals:
    """Return a block's units x these covariates less their means, for their higher moments."""
    columns = observations.data.matrix(names, key, representative=True)
    return columns - columns.mean(axis=0)


def moments_with_products(
    observations: Observations, key: BlockKey, values: Reals
) -> tuple[Reals, Reals]:
    """Return each draw's means and covariance matrix of the columns of [A G]."""
    table, block, draws = observations.table, observations.blocks[key], len(values)
    means, of_predictors = observations.predictor_moments(key, values, block.predictors)
    covariances = block.psi(values), of_predictors
    sample = {_PREDICTORS: centred_columns(observations, key, block.predictors)}
    expect = Expectations(lambda a, b: covariances[a[0]][..., a[1], b[1]], sample)
    sources = {x: Polynomial({((_RESIDUALS, k),): 1.0}) for k, x in enumerate(block.variables)}
    for k, name in enumerate(block.predictors):
        sources[name] = Polynomial({(): means[..., k], ((_PREDICTORS, k),): 1.0})
    rows = {k: table.rows[k] for k in causal_order(table, key) if not table.rows[k].moderator}
    paths = [Path(x.cause, x.effect, values[:, k], x.further_causes) for k, x in rows.items()]
    by_name = propagate(paths, sources | {"": lifted(1.0)})
    variables = [by_name[name].terms for name in block.position]
    monomials = list(dict.fromkeys(x for terms in variables for x in terms if x))
    coefficients = np.zeros((draws, len(variables), len(monomials)))
    constants, of_monomials = np.zeros((draws, len(variables))), np.zeros((draws, len(monomials)))
    covariance = np.zeros((draws, len(monomials), len(monomials)))
    for i, terms in enumerate(variables):
        constants[:, i] = terms.get((), 0.0)
        for monomial in filter(None, terms):
            coefficients[:, i, monomials.index(monomial)] = terms[monomial]
    for i, first in enumerate(monomials):
        of_monomials[:, i] = expect.moment(first)
        for j, second in enumerate(monomials[: i + 1]):
            covariance[:, i, j] = covariance[:, j, i] = (
                expect.moment(tuple(sorted(first + second)))
                - of_monomials[:, i] * of_monomials[:, j]
            )
    return (
        constants + np.einsum("dvm,dm->dv", coefficients, of_monomials),
        coefficients @ covariance @ coefficients.mT,
    )
