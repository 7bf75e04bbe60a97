"""Classify the variables of one group and level as lavaan does, for the default rules.

Each list is in lavaan's order, which decides the order of the table's rows.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pymlfa.errors import ModelError
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.program import Term
from pymlfa.spec.table import LOG_VARIANCE
from pymlfa.spec.tokens import located


@dataclass(frozen=True)
class Roles:
    latent: list[str]
    observed: list[str]
    predictors: list[str]
    """Observed variables that only explain others, and whose moments are not written."""
    causes: list[str]
    """The variables, observed or latent, on which another is regressed."""
    exogenous_latent: list[str]
    """Latent variables that are neither indicators nor regressed on anything."""
    final_outcomes: list[str]
    """Variables that are regressed on something, and are neither regressors nor indicators.

    A lag does not count as a regressor, so the innovations of a vector autoregression covary.
    """
    composites: list[str]
    efa_blocks: dict[str, list[str]]
    """The exploratory factors, by the name of their block."""

    @property
    def exploratory(self) -> list[str]:
        return [name for factors in self.efa_blocks.values() for name in factors]


def find_roles(terms: Sequence[Term]) -> Roles:
    latent = _unique(term.lhs for term in terms if term.op == "=~")
    # As in lavaan, a factor `f =~ 0` is its own indicator, so it gets no automatic covariances.
    indicators = _unique(term.rhs for term in terms if term.op == "=~")
    outcomes = _unique(term.lhs for term in terms if term.op == "~")
    causes, same_time_causes = _causes(terms), _causes(term for term in terms if not term.lag)
    with_moments = _unique(
        [term.lhs for term in terms if term.op == "~~"]
        + [term.rhs for term in terms if term.op == "~~"]
        + [term.lhs for term in terms if term.op in ("~1", "|", LOG_VARIANCE, *FAMILY_PARAMETERS)]
    )
    observed = _without(_unique(indicators + outcomes + causes + with_moments), latent)
    regressed = [name for name in latent if name in set(outcomes)] + _without(outcomes, latent)
    return Roles(
        latent=latent,
        observed=observed,
        predictors=_without(causes, latent + indicators + outcomes + with_moments),
        causes=causes,
        exogenous_latent=_without(latent, indicators + outcomes),
        final_outcomes=_without(regressed, indicators + same_time_causes),
        composites=_unique(term.lhs for term in terms if term.weight),
        efa_blocks=_efa_blocks(terms),
    )


def _causes(terms: Iterable[Term]) -> list[str]:
    return _unique(
        name
        for term in terms
        if term.op in ("~", LOG_VARIANCE)
        for name in ((term.product.cause, *term.product.further) if term.product else [term.rhs])
        if name
    )


def _efa_blocks(terms: Sequence[Term]) -> dict[str, list[str]]:
    block_of: dict[str, str] = {}
    for term in (term for term in terms if term.efa):
        if block_of.setdefault(term.lhs, term.efa) != term.efa:
            message = f"{term.lhs!r} is in two EFA blocks. Give each block its own factors."
            raise ModelError(located(term.lhs_place, message))
    names = _unique(block_of.values())
    return {name: [factor for factor in block_of if block_of[factor] == name] for name in names}


def _unique(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _without(names: list[str], others: list[str]) -> list[str]:
    excluded = set(others)
    return [name for name in names if name not in excluded]
