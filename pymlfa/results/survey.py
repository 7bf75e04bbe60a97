"""Withhold, or warn of, the results that take the rows for an independent sample from the model."""

from pymlfa.errors import UnsupportedError, warn
from pymlfa.spec.table import Table

WITHOUT_FIT_INDICES = (
    "Under a survey design the likelihood is not that of the sample, so there are no fit indices, "
    "information criteria or modification indices."
)


def refuse_survey(table: Table) -> None:
    if table.survey:
        raise UnsupportedError(
            f"{WITHOUT_FIT_INDICES} Free the parameters in question and read their intervals, or "
            "judge the model on a fit without weights, psu and strata."
        )


def warn_of_survey(table: Table) -> None:
    if table.survey:
        warn(
            "The replicates are simple random samples from the population's model, and the data "
            "are not. So this check ignores the survey design, and can show misfit where there is "
            "none."
        )
