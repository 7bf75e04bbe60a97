"""Read the arguments that the factories share."""

from collections.abc import Mapping, Sequence

from pymlfa.arguments import names
from pymlfa.errors import ModelError, UnsupportedError, listing, suggestion
from pymlfa.spec.table import WITHIN

type FamilyChoice = str | Mapping[str, str] | None

FAMILIES = (
    "gaussian",
    "bernoulli",
    "binomial",
    "ordinal",
    "nominal",
    "poisson",
    "negative_binomial",
)


def one_column(value: object, argument: str) -> str | None:
    found = names(value, argument)
    if len(found) > 1:
        raise UnsupportedError(
            f"{argument} takes the name of one column, and got {listing(found, 3)}."
            + " Crossed and three-level models are not supported." * (argument == "cluster")
        )
    if argument == "cluster" and found == [WITHIN]:
        raise ModelError(f"{WITHIN!r} names the level of the rows. Rename the cluster column.")
    return found[0] if found else None


def stated_gaussian(family: FamilyChoice, responses: Sequence[str]) -> set[str]:
    """The responses that the user declares continuous."""
    if family is None:
        return set()
    chosen = family if isinstance(family, Mapping) else dict.fromkeys(responses, family)
    for name, own in chosen.items():
        if str(name) not in responses:
            raise ModelError(
                f"family names {name!r}, which is not a response.{suggestion(str(name), responses)}"
            )
        if own not in FAMILIES:
            raise ModelError(f"There is no family {own!r}.{suggestion(str(own), FAMILIES)}")
        if own != "gaussian":
            raise UnsupportedError(
                f"The {own} family is not supported: responses must be gaussian."
            )
    return {str(name) for name in chosen}
