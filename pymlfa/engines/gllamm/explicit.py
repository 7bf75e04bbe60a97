"""The generalised model with every latent variable sampled, in plain PyMC distributions.

At each level the factors, the responses' parts there and the counts' residuals are a Cholesky
factor times free standard normals. Given those, the level's own responses are observed.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.engines.gaussian.explicit import Naming, add_factors, observe, symbolic_psi
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.engines.gllamm.varying_explicit import add_varying_rows
from pymlfa.families.discrete import FAMILIES, Given
from pymlfa.kernels.gllamm.moments import NOISE_SHARE, NOISE_SMOOTHING
from pymlfa.parameterization.prior_graph import Tensor, total_effects
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.structure.equations import steady_mask


def add_explicit_group(
    graph: pm.Model,
    structure: GroupStructure,
    plan: Parameterization,
    values: Tensor,
    constants: Tensor,
) -> None:
    seen = structure.seen
    # By row, what the levels so far add to each response.
    above = pt.zeros((len(structure.rows), len(seen.response_names)))
    parts: dict[int, Tensor] = {}
    steady = values * steady_mask(seen.table) if seen.table.varying else values
    for level in structure.order:
        block = structure.blocks[level]
        first_rows = np.unique(structure.codes[level], return_index=True)[1]
        columns = seen.columns(block.observed)
        naming = Naming(graph, seen, block.key)
        if seen.table.varying and not level:
            variables = _add_varying_rows(structure, naming, values, parts)
        else:
            variables = _add_level(structure, level, naming, steady, above[first_rows][:, columns])
        parts[level] = variables
        add_factors(naming, plan, block, variables, constants)
        above = above[:, columns].inc(variables[structure.codes[level], : len(columns)])


def _add_varying_rows(
    structure: GroupStructure, naming: Naming, values: Tensor, parts: dict[int, Tensor]
) -> Tensor:
    block = structure.blocks[0]
    # The noise does not depend on the varying paths, so any values serve for them.
    total = total_effects(block, values[structure.held].set(structure.generic[structure.held]))[0]
    noise = _link_noise(structure, 0, values, total @ symbolic_psi(block, values) @ total.T)
    variables, above = add_varying_rows(structure, naming, values, noise, parts)
    _observe_discrete(structure, 0, naming, values, variables[:, : above.shape[1]] + above, noise)
    return variables


def _add_level(
    structure: GroupStructure, level: int, naming: Naming, values: Tensor, above: Tensor
) -> Tensor:
    """Return the level's part of every variable, for each of its units."""
    block, latent_basis, seen = (
        structure.blocks[level],
        structure.latent_bases[level],
        structure.seen,
    )
    total, coefficients = total_effects(block, values)
    covariance = total @ symbolic_psi(block, values) @ total.T
    noise = _link_noise(structure, level, values, covariance)
    covariance -= pt.diag(noise)
    gaussian, sampled = (
        latent_basis.gaussian,
        [k for k in latent_basis.basis if k not in latent_basis.gaussian],
    )
    sampled.sort(key=lambda k: (k < len(block.observed), k))
    variables = seen.designs[block.key] @ coefficients.T
    if order := sampled + gaussian:
        factor = pt.linalg.cholesky(covariance[order][:, order])
        root = pt.linalg.solve_triangular(factor, covariance[order], lower=True).T
    if sampled:
        labels = [structure.name(level, k) for k in sampled]
        dims = (naming.units, naming.dimension("innovation", labels))
        variables += pm.Normal(naming.of("innovations"), dims=dims) @ root[:, : len(sampled)].T
    if gaussian:
        names, rest = [structure.name(level, k) for k in gaussian], root[:, len(sampled) :]
        mean, independent = (
            variables[:, gaussian] + above[:, gaussian],
            latent_basis.separate(sampled),
        )
        dims = (naming.units, naming.dimension("response", names))
        observed = structure.values(level, gaussian)
        responses = observe(
            naming.of("responses"), mean, rest[gaussian], independent, observed, dims
        )
        if not independent:
            variables += (rest @ pt.linalg.solve(rest[gaussian], (responses - mean).T)).T
    _observe_discrete(
        structure, level, naming, values, variables[:, : len(block.observed)] + above, noise
    )
    return variables


def _link_noise(
    structure: GroupStructure, level: int, values: Tensor, covariance: Tensor
) -> Tensor:
    """The variance of each variable that its link stands for, as in the kernels' `moments`."""
    latent_basis, table = structure.latent_bases[level], structure.seen.table
    noise = pt.zeros(latent_basis.block.size)
    own = [k for k in latent_basis.discrete if table.discrete[structure.name(level, k)].noise]
    if own:
        rows = [table.variance_rows[structure.group, level, structure.name(level, k)] for k in own]
        noise = noise[own].set(values[rows])
    if latent_basis.shared:
        at = [latent_basis.basis.index(k) for k in latent_basis.shared]
        precision = pt.linalg.inv(covariance[latent_basis.basis][:, latent_basis.basis])[at][:, at]
        noise = noise[latent_basis.shared].set(
            NOISE_SHARE / pt.sqrt(precision**2 + NOISE_SMOOTHING).sum(axis=1)
        )
    return noise


def _observe_discrete(
    structure: GroupStructure,
    level: int,
    naming: Naming,
    values: Tensor,
    eta: Tensor,
    noise: Tensor,
) -> None:
    """One variable over the observed cells of all responses that share a distribution."""
    seen, group = structure.seen, structure.group
    table, alike = seen.table, {}  # type: ignore[var-annotated]
    for variable in structure.latent_bases[level].discrete:
        own = table.discrete[structure.name(level, variable)]
        alike.setdefault((own.family, own.link, len(own.categories), own.truncation), []).append(
            variable
        )
    for number, ((family, *_), variables) in enumerate(alike.items()):
        names, observed = (
            [structure.name(level, k) for k in variables],
            structure.values(level, variables),
        )
        response, (units, items) = table.discrete[names[0]], np.nonzero(~np.isnan(observed))
        if not len(units):
            continue
        spread: Any = pt.zeros(len(names))
        if response.noise:
            spread = pt.sqrt(noise[variables] / response.noise)
        elif response.dispersed:
            spread = values[[table.dispersion_rows[group, name] for name in names]]
        cuts = np.array([table.thresholds.get((group, name), []) for name in names], dtype=int)
        exposures = np.array(
            [seen.data.exposure(x)[seen.data.units((group, level))] for x in names]
        )
        given = Given(
            eta[units, np.array(variables)[items]],
            _unchained(structure, values, cuts)[items],
            spread[items],
            exposures[items, units],
        )
        distribution, arguments = FAMILIES[family].distribution(response, given)
        earlier = sum(key[0] == family for key in list(alike)[:number])
        name = naming.of(f"{family}_responses" + (f"_{earlier + 1}" if earlier else ""))
        distribution(name, **arguments, observed=observed[units, items].astype(np.int64))


def _unchained(structure: GroupStructure, values: Tensor, rows: np.ndarray) -> Tensor:
    """The thresholds at these rows, each the sum of its gaps."""
    chains = [structure.threshold_transform.chain(row) for row in rows.ravel().tolist()]
    sources = sorted({row for chain in chains for row in chain})
    sums = np.array([np.isin(sources, chain) for chain in chains], dtype=float)
    return (sums @ values[sources]).reshape(rows.shape) if sources else pt.zeros(rows.shape)
