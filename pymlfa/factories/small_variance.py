"""Free every cross-loading or residual correlation under a small-variance prior.

This is the Bayesian SEM of Muthén and Asparouhov (2012). The rows are added to a finished table,
so they change no default, and a row that the text writes stays as it is.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from pymlfa.arguments import positive
from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.factories.arguments import note_no_effect
from pymlfa.parameterization.latent_scales import latent_scales
from pymlfa.parameterization.starts import HIGHEST_COMMUNALITY, guess_values
from pymlfa.spec.priors import Prior, parse_prior
from pymlfa.spec.table import BlockKey, Row, Table
from pymlfa.structure.scaling import Node

type SmallPrior = float | str | None
RULE = "small_variance"


@dataclass(frozen=True)
class SmallVariancePriors:
    """The two arguments: each a prior, or the sd of a normal one on the standardised scale."""

    cross_loadings: SmallPrior = None
    residual_correlations: SmallPrior = None

    def add_to(self, table: Table, data: Dataset, group_equal: frozenset[str]) -> Table:
        """Append the rows. Groups share one if `group_equal` names its class."""
        rows = []
        if (given := _checked(self.cross_loadings, "cross_loadings")) is not None:
            added = [row for block in table.blocks for row in _cross_loadings(table, block)]
            sds = _plug_in_sds(table, data) if added and not isinstance(given, str) else {}
            added = [replace(row, prior=_prior_of_loading(row, given, sds)) for row in added]
            rows += _as_free_parameters(table, added, "loadings" in group_equal)
            if not added:
                note_no_effect("cross_loadings", "when every item loads on every factor")
        if (given := _checked(self.residual_correlations, "residual_correlations")) is not None:
            prior = given if isinstance(given, str) else str(Prior("normal", (0.0, given)))
            added = [
                replace(row, prior=prior)
                for key in table.blocks
                for row in _residual_covariances(table, key)
            ]
            rows += _as_free_parameters(table, added, "residual.covariances" in group_equal)
            if not added:
                note_no_effect("residual_correlations", "when all the residuals already covary")
        return table.with_rows([*table.rows, *rows])


def _checked(given: object, argument: str) -> SmallPrior:
    if given is None:
        return None
    if isinstance(given, bool):
        raise ModelError(f"{argument} takes a prior's sd, such as 0.1, or a prior as text.")
    return given if isinstance(given, str) else positive(given, argument)


def _indicators_by_factor(table: Table, block: BlockKey) -> dict[str, list[str]]:
    """Return the observed indicators of each confirmatory factor that has a free loading on one.

    That leaves out growth factors, higher-order ones, and those with a single indicator.
    """
    rows = [table.rows[k] for k in table.blocks[block]]
    loadings = [
        x for x in rows if x.op == "=~" and not x.absent and not table.is_latent(block, x.rhs)
    ]
    factors = dict.fromkeys(
        x.lhs for x in loadings if x.free and (*block, x.lhs) not in table.exploratory
    )
    return {factor: [x.rhs for x in loadings if x.lhs == factor] for factor in factors}


def _cross_loadings(table: Table, block: BlockKey) -> Iterator[Row]:
    measured = _indicators_by_factor(table, block)
    paths = (table.rows[k] for k in table.blocks[block] if table.rows[k].is_path)
    present = {(row.cause, row.effect) for row in paths}
    for factor, item in itertools.product(
        measured, dict.fromkeys(itertools.chain(*measured.values()))
    ):
        if (factor, item) not in present:
            yield Row(factor, "=~", item, *block, rule=RULE)


def _residual_covariances(table: Table, block: BlockKey) -> Iterator[Row]:
    """Yield a covariance for each pair of indicators whose residuals have none."""
    rows = [table.rows[k] for k in table.blocks[block]]
    indicators = {row.rhs for row in rows if row.op == "=~" and not row.absent}
    items = [name for name in table.responses(block) if name in indicators]
    at_home = [
        x for x in items if x in table.discrete and table.home_level(block[0], x) == block[1]
    ]
    residuals = {name: table.rows[table.variance_rows[(*block, name)]] for name in items}
    if without := [
        name
        for name in at_home
        if residuals[name].zero
        or (table.discrete[name].owns_residual and not table.discrete[name].latent_normal)
    ]:
        raise UnsupportedError(
            f"residual_correlations needs normal residuals, which {listing(without)} lacks. Use "
            "the probit link for binary and ordinal items, and write y ~~ y for a count."
        )
    present = {frozenset(row.variables) for row in rows if row.is_covariance}
    for pair in itertools.combinations((x for x in items if not residuals[x].zero), 2):
        if frozenset(pair) not in present:
            yield Row(pair[0], "~~", pair[1], *block, rule=RULE)


def _plug_in_sds(table: Table, data: Dataset) -> dict[Node, float]:
    """Estimate every variable's sd at its level, and on the model's scale, before any fit."""
    thresholds, scores = latent_scales(table.path_model, data)
    guess = guess_values(thresholds.working, sample_moments(scores))
    sds, explained = dict(guess.sd), dict.fromkeys(guess.sd, 0.0)
    for position, loading in guess.standardized_loadings.items():
        explained[(*table.rows[position].block, table.rows[position].rhs)] += loading**2
    # A latent response's sd follows from its fixed residual variance, and a marker passes it on.
    for node, position in table.variance_rows.items():
        if (
            node not in table.latents
            and not table.is_continuous(node[2])
            and table.rows[position].value
        ):
            unique = 1 - min(explained[node], HIGHEST_COMMUNALITY)
            sds[node] = (table.rows[position].value / unique) ** 0.5
    for row in table.rows:
        if row.op == "=~" and row.fixed and row.value:
            factor, item = (*row.block, row.lhs), (*row.block, row.rhs)
            sds[factor] = guess.sd[factor] * sds[item] / guess.sd[item]
    return sds


def _prior_of_loading(row: Row, given: float | str, sds: Mapping[Node, float]) -> str:
    """Return the user's text, or a normal prior whose sd is `given` once it is standardised."""
    if isinstance(given, str):
        return str(parse_prior(given))
    sd = given * sds[(*row.block, row.rhs)] / sds[(*row.block, row.lhs)]
    return str(Prior("normal", (0.0, sd)).rounded())


def _as_free_parameters(table: Table, rows: list[Row], equal_over_groups: bool) -> list[Row]:
    """Make each row a free parameter, or the same one as in the first group that has it."""
    first: dict[object, Row] = {}
    homes = [
        first.setdefault((x.level, x.key, None if equal_over_groups else x.group), x) for x in rows
    ]
    return [
        replace(row, parameter=table.name(home), prior=home.prior)
        for row, home in zip(rows, homes, strict=True)
    ]
