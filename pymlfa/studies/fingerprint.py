"""Compute the fingerprint by which a checkpoint recognises a model and its data.

It is a hash of the text that is put together here, so that text is part of the checkpoint's format:
if one character changes, no existing checkpoint resumes. The text is made of built-in types only,
and takes no name from a class or a field.
"""

import hashlib
import re
from dataclasses import replace

import pymc as pm

from pymlfa.data.columns import numbers
from pymlfa.data.discrete import read_discrete
from pymlfa.engines.attachment import blueprint_of
from pymlfa.families.base import Family
from pymlfa.spec.measurement import BY_UNIT
from pymlfa.spec.table import Table


def fingerprint(model: pm.Model) -> str:
    """Hash the parameter table, the priors, the data and the names of the model's variables."""
    priors = blueprint_of(model).priors
    return _fingerprint(
        model, [(_repeatable(prior, subject), subject) for prior, subject in priors]
    )


def has_fingerprint(model: pm.Model, stored: str | None) -> bool:
    """Compare with a checkpoint's fingerprint. Early ones have every prior just as it prints."""
    return stored in (fingerprint(model), _fingerprint(model, blueprint_of(model).priors))


def error_fingerprint(model: pm.Model) -> str | None:
    """Hash what `fingerprint` leaves out: which variables have errors, and the columns for those.

    It is a separate hash so that the checkpoints which were written without it still resume.
    """
    formulation = blueprint_of(model).formulation
    measurement, data = formulation.table.measurement, formulation.data
    if measurement is None:
        return None
    columns = {
        x.source: numbers(data.frame[x.source]) for x in measurement.errors if x.kind == BY_UNIT
    }
    if groups := measurement.error_groups:
        columns[measurement.error_by] = read_discrete(data.frame[measurement.error_by], groups)
    parts = [(x.first, x.second, int(x.group), x.kind, x.source) for x in measurement.errors]
    return _hash(f"({parts!r}, {replace(data, values=columns).checksum:d})")


def _repeatable(prior: str, subject: str) -> str:
    """Leave out the mean of a default prior whose sd prints as a power of ten, as a probit's does.

    That mean gets one decimal more if the sd falls just below the power than just above it, and
    the processor's rounding decides which. It follows from the data, which are hashed anyway.
    """
    if not subject.startswith("mean of "):
        return prior
    return re.sub(r"^normal\([^,]+, (10*|0\.0*1|1e[-+]\d+)\)$", r"normal(mean, \1)", prior)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _fingerprint(model: pm.Model, priors: list[tuple[str, str]]) -> str:
    blueprint = blueprint_of(model)
    table, data = blueprint.formulation.table, blueprint.formulation.data
    names = list(table.names)
    rows = [
        (row.label, row.parameter, row.random, [parameter for parameter, _ in row.terms])
        for row in table.rows
    ]
    definitions = [definition.text for definition in table.definitions]
    definitions += [row.expression for row in table.rows if row.expression]
    responses = ", ".join(f"{name!r}: {_response_text(x)}" for name, x in table.discrete.items())
    priors = [(prior, subject) for prior, subject in priors]
    text = (
        f"(({names!r}, {rows!r}, {definitions!r}, {{{responses}}}, {priors!r}), "
        f"{_rounded_numbers(table)!r}, {data.checksum:d}, {bool(blueprint.marginalized)}, "
        f"{sorted(model.named_vars)!r})"
    )
    return _hash(text + (repr(table.rotation) if table.rotation else ""))


def _response_text(response: Family) -> str:
    """Describe a response's family in the checkpoint's format, whose wording must not change."""
    return (
        f"Discrete(family={response.family!r}, link={response.link!r}, "
        f"categories={tuple(response.categories)!r}, codes={tuple(response.codes)!r}, "
        f"trials={response.trials!r}, offset={response.offset!r}, "
        f"truncation={response.truncation!r})"
    ) + "".join(f" at {limit!r}" for limit in response.spikes)


def _rounded_numbers(table: Table) -> list[str]:
    """Return the table's numbers to six digits, on which machines that round differently agree."""
    constants = [
        number
        for row in table.rows
        for number in (row.value, row.lower, row.upper, *dict(row.terms).values())
    ]
    if table.measurement:
        constants += [part.number for part in table.measurement.errors]
    return [f"{number:.6g}" for number in constants]
