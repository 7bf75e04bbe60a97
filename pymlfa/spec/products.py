"""Sort the parts of each product `a:b` into those that the model explains, and covariates.

A product of covariates alone is one more column of the data. Any other product is a path from its
first modelled part, which is multiplied by the covariates and by the further modelled parts. A part
is modelled in a block if it is a factor or a response there, or a predictor that needs a model
since it is incomplete or is split over levels. A block is one group at one level.
"""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.spec.program import Product, Program, Term
from pymlfa.spec.roles import Roles, find_roles
from pymlfa.spec.table import BlockKey, Row, Table
from pymlfa.spec.varying import Blocks


def mark_products(blocks: Blocks, program: Program) -> Blocks:
    """Set `Term.product` wherever a part of the product is modelled."""
    if not program.products:
        return blocks
    # A product's own name would count as a predictor.
    roles = {
        key: find_roles([_without_product(term, program.products) for term in terms])
        for key, terms in blocks.items()
    }
    marked = {}
    for key, terms in blocks.items():
        modelled = _modelled(key, roles, program.incomplete)
        marked[key] = [
            _mark(term, program, modelled | _predictors_of_clusters(term, key, roles), modelled)
            for term in terms
        ]
    return marked


def with_cluster_covariates_as_causes(table: Table) -> Table:
    """Return the same model, with each covariate of the clusters among its product's causes.

    Such a path is fitted as one that acts on the rows. But it adds variance only between clusters,
    and in this form the implied variances count it there.
    """

    def restated(row: Row) -> Row:
        if not row.crosses_levels or row.random or row.moderator not in table.predictors(row.block):
            return row
        return replace(row, product=Product(row.cause, "", row.multipliers))

    rows = [restated(row) if row.moderator else row for row in table.rows]
    return table if tuple(rows) == table.rows else table.with_rows(rows)


def _without_product(term: Term, products: Mapping[str, tuple[str, ...]]) -> Term:
    """Replace a regression on a product by its outcome's intercept, which keeps that a response."""
    return replace(term, op="~1", rhs="") if term.op == "~" and term.rhs in products else term


def _modelled(key: BlockKey, roles: Mapping[BlockKey, Roles], incomplete: set[str]) -> set[str]:
    """Return the names that have an equation in a block."""
    block_roles = roles[key]
    elsewhere = {
        x for k, role in roles.items() if k[0] == key[0] and k != key for x in role.observed
    }
    responses = set(block_roles.observed) - set(block_roles.predictors)
    return (
        {*block_roles.latent, *responses}
        | (elsewhere & set(block_roles.predictors))
        | (incomplete - elsewhere)
    )


def _predictors_of_clusters(term: Term, key: BlockKey, roles: Mapping[BlockKey, Roles]) -> set[str]:
    """Return the covariates that count as variables of a cluster level, in this term.

    Above the rows, a covariate that multiplies a factor may vary by row, and the path then ends at
    a response of the rows. A path to anything else needs a covariate of the clusters.
    """
    block_roles, rows = roles[key], roles[key[0], 0]
    ends_at_rows = (
        term.lhs in rows.observed and term.lhs not in block_roles.latent + block_roles.causes
    )
    return set(block_roles.predictors) if key[1] and not ends_at_rows else set()


def _mark(term: Term, program: Program, variables: set[str], modelled: set[str]) -> Term:
    """Split a product into its cause, its covariates and the block's other `variables`.

    The cause is the first `modelled` part. Several covariates form one column, which is added to
    `program.products` so that it is read from the data.
    """
    parts = program.products.get(term.rhs, ()) if term.op == "~" and not term.lag else ()
    if modelled.isdisjoint(parts):
        return term
    cause, *further = sorted((x for x in parts if x in variables), key=lambda x: x not in modelled)
    covariates = tuple(x for x in parts if x not in variables)
    if len(covariates) > 1:
        program.products[":".join(covariates)] = covariates
    return replace(term, product=Product(cause, ":".join(covariates), tuple(further)))
