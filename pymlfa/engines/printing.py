"""The class of a factory's model: a PyMC model that prints its equations and priors."""

from html import escape
from typing import Any

import pymc as pm

from pymlfa.engines.attachment import added_names, blueprint_of, density_unchanged
from pymlfa.errors import ModelError
from pymlfa.spec.echelon import count_parameters
from pymlfa.structure.equations_in_words import model_in_words
from pymlfa.structure.overview import describe_data, describe_responses, describe_rotation


class PrintingModel(pm.Model):
    """A `pymc.Model` in all but how it prints. PyMC's own `str_repr` still shows the graph."""

    def __repr__(self) -> str:
        try:
            blueprint = blueprint_of(self)
        except ModelError:
            return super().__repr__()  # It is still being built.
        model, factory = blueprint.formulation, blueprint.options.get("factory", "pymlfa")
        lines = [
            f"A PyMC model from {factory}, with {count_parameters(model.table):,} free parameters.",
            *describe_data(model),
            *describe_responses(model.table),
            *describe_rotation(model.table),
            *model_in_words(model.table, blueprint.priors),
        ]
        if added_names(self) or not density_unchanged(self):
            lines += [
                "",
                "What you added in PyMC is not shown. The method str_repr shows the whole graph.",
            ]
        return "\n".join(lines)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        # The classes keep MathJax from reading a name between dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(repr(self))}</pre>'
