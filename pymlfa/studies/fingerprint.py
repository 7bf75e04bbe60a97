"""The fingerprint by which a checkpoint recognises a model and its data.

It is a hash of the text that is put together here, so that text is part of the checkpoint's format:
if one character changes, no existing checkpoint resumes. The text is made of built-in types only,
and takes no name from a class or a field.
"""

import hashlib

import pymc as pm

from pymlfa.models.attachment import blueprint_of
from pymlfa.spec.responses import Discrete
from pymlfa.spec.table import Table


def fingerprint(model: pm.Model) -> str:
    """Hash the parameter table, the priors, the data and the names of the model's variables."""
    blueprint = blueprint_of(model)
    table, data = blueprint.formulation.table, blueprint.formulation.data
    names = list(table.names)
    rows = [
        (row.label, row.parameter, row.random, [parameter for parameter, _ in row.terms])
        for row in table.rows
    ]
    definitions = [definition.text for definition in table.definitions]
    responses = ", ".join(f"{name!r}: {_response_text(x)}" for name, x in table.discrete.items())
    priors = [(prior, subject) for prior, subject in blueprint.priors]
    text = (
        f"(({names!r}, {rows!r}, {definitions!r}, {{{responses}}}, {priors!r}), "
        f"{_rounded_numbers(table)!r}, {data.checksum:d}, {bool(blueprint.marginalized)}, "
        f"{sorted(model.named_vars)!r})"
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _response_text(response: Discrete) -> str:
    return (
        f"Discrete(family={response.family!r}, link={response.link!r}, "
        f"categories={tuple(response.categories)!r}, codes={tuple(response.codes)!r}, "
        f"trials={response.trials!r}, offset={response.offset!r}, "
        f"truncation={response.truncation!r})"
    )


def _rounded_numbers(table: Table) -> list[str]:
    """Return the table's numbers to six digits, on which machines that round differently agree."""
    numbers = [
        number
        for row in table.rows
        for number in (row.value, row.lower, row.upper, *dict(row.terms).values())
    ]
    if table.regression:
        numbers += [part.number for part in table.regression.errors]
    return [f"{number:.6g}" for number in numbers]
