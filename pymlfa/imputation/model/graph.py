"""The PyMC model that `imputation_model` returns.

It carries the specification to `sample`, and prints it. Its density is known only to the sampler
of this package, so PyMC's own functions raise an error that says what to call.
"""

from typing import Any, NoReturn

import pymc as pm

from pymlfa.engines.attachment import NO_TABLE_ATTRIBUTE
from pymlfa.engines.printing import PrintingModel
from pymlfa.errors import UnsupportedError
from pymlfa.imputation.model.description import describe_columns, describe_model
from pymlfa.imputation.model.specification import Specification

_VARIABLE = "missing_values"


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise UnsupportedError(
        "PyMC cannot compute an imputation model's density or draw from it. Use "
        "pymlfa.sample(model) and pymlfa.impute(fit), or mixed_response for a model that PyMC can."
    )


class ImputationModel(PrintingModel):
    """A `pymc.Model` with a `specification`."""

    specification: Specification

    @classmethod
    def of(cls, specification: Specification) -> "ImputationModel":
        # model=None keeps it from nesting inside a model whose context happens to be open.
        with cls(model=None) as model:
            pm.CustomDist(_VARIABLE, logp=_refuse, random=_refuse, support_point=_refuse)
        model.specification = specification
        setattr(model, NO_TABLE_ATTRIBUTE, True)
        return model

    def check_unchanged(self) -> None:
        if set(self.named_vars) != {_VARIABLE}:
            raise UnsupportedError(
                "An imputation model cannot be extended in PyMC. Build it again."
            )

    def __repr__(self) -> str:
        if not hasattr(self, "specification"):
            return super().__repr__()
        columns = describe_columns(self.specification).to_string(index_names=False)
        return "\n".join([*describe_model(self.specification), "", columns])
