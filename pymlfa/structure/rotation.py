"""Rotate the exploratory factors in draws of a parameter table.

Replacing a block's factors f by M f multiplies the paths that leave them by inv(M), and those that
enter them by M. Their covariance matrix becomes M Psi M'. Where Psi = C C' and T is a rotation of
the loadings on uncorrelated factors, M is T' inv(C). `values` is draws x the table's rows, and may
be in any rotation, or in none. `spec.exploratory` defines EFA blocks and their links.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from pymlfa.errors import UnsupportedError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.rotation import Rotator, rotated
from pymlfa.spec.exploratory import (
    FactorRows,
    factor_rows,
    linked_blocks,
    random_loadings,
    target_matrix,
)
from pymlfa.spec.rotation import EfaBlock
from pymlfa.spec.table import Table
from pymlfa.structure.blocks import fill_rows
from pymlfa.structure.observations import Observations
from pymlfa.structure.variances import implied_variances

type Transforms = dict[EfaBlock, Reals]
"""For each EFA block, the matrix M of each draw."""


def rotating_transforms(
    model: Observations, values: Reals, earlier: Reals | None = None
) -> Transforms:
    """Return what takes each draw to the table's rotation.

    With `earlier` draws in that rotation, the factors continue theirs. Otherwise a later group's
    factors take the order and signs of the first group's.
    """
    table, transforms = model.table, dict[EfaBlock, Reals]()
    of_first_group: dict[tuple[str, int, tuple[str, ...], tuple[str, ...]], Reals] = {}
    for blocks in linked_blocks(table):
        rows = factor_rows(table, blocks[0].block, blocks[0].factors)
        same_in_groups = blocks[0].name, blocks[0].level, rows.names, tuple(rows.loadings)
        reference = of_first_group.get(same_in_groups)
        if earlier is not None:
            reference = weighted_loadings(model, rows, earlier).mean(axis=0)
        root = np.linalg.cholesky(values[:, rows.covariance])
        unrotated = weighted_loadings(model, rows, values) @ root
        t_matrices = rotator(table, rows).rotate(
            unrotated, reference, random_starts=earlier is None
        )
        of_first_group.setdefault(same_in_groups, rotated(unrotated, t_matrices).mean(axis=0))
        transforms |= dict.fromkeys(blocks, t_matrices.mT @ np.linalg.inv(root))
    return transforms


def rotator(table: Table, rows: FactorRows) -> Rotator:
    assert table.rotation is not None
    return Rotator(table.rotation, np.array(target_matrix(table.rotation, rows)))


def item_units(model: Observations, rows: FactorRows, values: Reals) -> Reals:
    """Return draws x items x 1: what the loadings are divided by before they are rotated."""
    if model.table.rotation and model.table.rotation.weights == "covariance":
        return np.ones((len(values), len(rows.loadings), 1))
    return item_sds(model, rows, values)


def item_sds(model: Observations, rows: FactorRows, values: Reals) -> Reals:
    """Return draws x items x 1, of the sds that the model implies at the block's level."""
    items = [model.blocks[rows.block].position[name] for name in rows.loadings]
    return np.sqrt(implied_variances(model, rows.block, values)[:, items, None])


def weighted_loadings(model: Observations, rows: FactorRows, values: Reals) -> Reals:
    """Return draws x items x factors, of the loadings that the criterion judges."""
    return values[:, list(rows.loadings.values())] / item_units(model, rows, values)


def transformed_variables(
    table: Table, transforms: Mapping[EfaBlock, Reals]
) -> Iterator[tuple[FactorRows, Reals]]:
    """Yield each block's factors with their M, and each item's random loadings with inv(M)'."""
    for block, matrices in transforms.items():
        yield factor_rows(table, block.block, block.factors), matrices
        if coefficients := random_loadings(table, block):
            inverse = np.linalg.inv(matrices).mT
            yield from ((factor_rows(table, *x), inverse) for x in coefficients)


def transform_values(table: Table, values: Reals, transforms: Transforms) -> Reals:
    """Return the draws for the new factors. They imply the same distribution of the data."""
    values = values.copy()
    for rows, matrices in transformed_variables(table, transforms):
        if rows.outgoing:
            values[:, rows.outgoing] = values[:, rows.outgoing] @ np.linalg.inv(matrices)
        if rows.incoming:
            values[:, rows.incoming] = values[:, rows.incoming] @ matrices.mT
        values[:, rows.covariance] = matrices @ values[:, rows.covariance] @ matrices.mT
    return values


def rotate_clusters(
    model: Observations, level: int, values: Reals, latents: Mapping[str, Reals]
) -> tuple[dict[str, Reals], dict[int, Reals]]:
    """Give each cluster's random loadings their own rotation, in each draw.

    `latents` has draws x clusters of a level's latent variables. Return the same for the rotated
    loadings, and draws x a group's clusters of each correlation, by its row. Every cluster's
    factors have variance 1, and the order and signs of the mean loadings'.
    """
    table, loadings, correlations = model.table, dict[str, Reals](), dict[int, Reals]()
    for block in table.efa_blocks:
        names = [x for key, x in random_loadings(table, block) if key[1] == level]
        if not names:
            continue
        rows, members = (
            factor_rows(table, block.block, block.factors),
            model.members[block.group, level],
        )
        units, root = (
            item_units(model, rows, values),
            np.linalg.cholesky(values[:, rows.covariance]),
        )
        reference = weighted_loadings(model, rows, values).mean(axis=0)
        cluster_loadings = np.array(
            [[latents[x][:, members] for x in of_item] for of_item in names]
        )
        unrotated = cluster_loadings.transpose(3, 2, 0, 1) @ root
        rotate = rotator(table, rows).rotate
        t_matrices = np.array([rotate(of_cluster / units, reference) for of_cluster in unrotated])
        by_name = rotated(unrotated, t_matrices).reshape(len(members), len(values), -1).T
        for name, draws in zip(itertools.chain(*names), by_name, strict=True):
            loadings.setdefault(name, latents[name].copy())[:, members] = draws
        for i, j in itertools.combinations(range(len(block.factors)), 2):
            if not (table.rotation and table.rotation.orthogonal):
                correlations[rows.covariance[i][j]] = (
                    (t_matrices[..., i] * t_matrices[..., j]).sum(axis=-1).T
                )
    return loadings, correlations


def check_rotatable(table: Table) -> None:
    """Refuse fixed values and equalities that a rotation would not keep.

    Arbitrary values that satisfy them are turned at random, and must then satisfy them still.
    """
    assert table.rotation is not None
    rng = np.random.default_rng(0)
    small = {key: rng.uniform(0.01, 0.02) for key in table.parameters}
    values, transforms = fill_rows(table, small)[None], dict[EfaBlock, Reals]()
    for blocks in linked_blocks(table):
        rows = factor_rows(table, blocks[0].block, blocks[0].factors)
        psi = values[0, rows.covariance]
        np.fill_diagonal(psi, 1.0)
        t_matrix = np.linalg.qr(rng.standard_normal(psi.shape))[0]
        if not table.rotation.orthogonal:
            t_matrix += rng.uniform(0.0, 0.2, psi.shape)
        t_matrix /= np.linalg.norm(t_matrix, axis=0)
        transforms |= dict.fromkeys(
            blocks, (t_matrix.T @ np.linalg.inv(np.linalg.cholesky(psi)))[None]
        )
    turned = transform_values(table, values, transforms)[0]
    kept = fill_rows(table, {key: turned[rows[0]] for key, rows in table.parameters.items()})
    broken = ~np.isclose(turned, kept, rtol=0, atol=1e-9)
    for block in (blocks[0] for blocks in linked_blocks(table)):
        variances = [table.variance_rows[(*block.block, name)] for name in block.factors]
        broken[variances] |= values[0, variances] != 1
    if broken.any():
        raise UnsupportedError(
            f"A rotation would not keep the fixed value or the equality of "
            f"{listing(table.names[k] for k in np.flatnonzero(broken))}. Treat all the factors of "
            "an EFA block alike: their paths from or to one variable are all free, all 0, or each "
            "equal to the same path of a block with equal loadings. For uncorrelated factors pass "
            "an orthogonal rotation, and for small loadings rotation='target'."
        )
