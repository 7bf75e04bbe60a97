"""The saved format of a parameter table, and of how the data were read.

Every name and position in a saved fit is spelled out here, once for writing and once for reading,
and none is taken from a class. So a class or a field may be renamed without changing a file. To
store anything else, raise `FORMAT_VERSION`, and keep reading what earlier formats wrote.

Operators, rules, families and links are stored under the names that the user sees.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from pymlfa.data.dataset import Dataset, Source
from pymlfa.families.base import Family
from pymlfa.families.registry import EVERY_FAMILY
from pymlfa.spec.expressions import names, parse_expression
from pymlfa.spec.measurement import (
    BY_UNIT,
    CORRELATION,
    ESTIMATED,
    EVERY_GROUP,
    FROM_RELIABILITY,
    KNOWN,
    Atom,
    ErrorPart,
    Measured,
    Measurement,
    Regression,
)
from pymlfa.spec.program import Definition, Product
from pymlfa.spec.rotation import EfaBlock, Rotation
from pymlfa.spec.survey import SurveyColumns
from pymlfa.spec.table import Row, Table
from pymlfa.spec.time import TimeColumns

FORMAT_VERSION = 4
FORMAT_ATTRIBUTE = "pymlfa_format"

type Stored = Mapping[str, Any]

# Format 1 had no hierarchical priors, and format 2 no varying paths.
_DEFAULTS_OF_LATER_COLUMNS = {"prior_scale": "", "random": "", "product": "[]"}
# These columns are stored only if some row has another value.
_OPTIONAL_COLUMNS = {"prior_centre": "[]", "matrix_prior": "", "expression": "", "lag": 0}
_ERROR_KINDS = {
    "known": KNOWN,
    "by_unit": BY_UNIT,
    "correlation": CORRELATION,
    "reliability": FROM_RELIABILITY,
    "estimated": ESTIMATED,
}
_STORED_ERROR_KINDS = {kind: stored for stored, kind in _ERROR_KINDS.items()}
_STORED_EVERY_GROUP = -1


def encode_columns(table: Table, priors: Sequence[tuple[str, str]]) -> dict[str, list[Any]]:
    """Return the variables of the `model` group. `priors` has each row's prior and its subject."""
    rows = [
        _encode_row(row) | {"prior": prior, "prior_on": subject}
        for row, (prior, subject) in zip(table.rows, priors, strict=True)
    ]
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    return {
        name: cells
        for name, cells in columns.items()
        if name not in _OPTIONAL_COLUMNS or set(cells) != {_OPTIONAL_COLUMNS[name]}
    }


def encode_structure(table: Table) -> str:
    """Return all that the table holds beside its rows, as JSON."""
    of_paths = None if table.regression else table.measurement
    return json.dumps(
        {
            "levels": list(table.levels),
            "groups": list(table.groups),
            "latents": sorted([group, level, name] for group, level, name in table.latents),
            "definitions": [[definition.name, definition.text] for definition in table.definitions],
            "discrete": {name: _encode_response(x) for name, x in table.discrete.items()},
            "nominal": {name: _encode_response(x) for name, x in table.nominal.items()},
            "regression": table.regression and _encode_measurement(table.regression),
            **({"measurement": _encode_measurement(of_paths)} if of_paths else {}),
            **_encode_exploratory(table),
            **({"memberships": dict(table.memberships)} if table.memberships else {}),
            **({"survey": _encode_survey(table.survey)} if table.survey else {}),
            **({"time": _encode_time(table.time)} if table.time else {}),
        }
    )


def decode_table(columns: Mapping[str, list[Any]], structure: str) -> Table:
    """Invert `encode_columns` and `encode_structure`, for any format up to the current one."""
    stored = json.loads(structure)
    rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
    return Table(
        rows=tuple(
            _decode_row(_DEFAULTS_OF_LATER_COLUMNS | _OPTIONAL_COLUMNS | row) for row in rows
        ),
        latents=frozenset((group, level, name) for group, level, name in stored["latents"]),
        levels=tuple(stored["levels"]),
        groups=tuple(stored["groups"]),
        definitions=tuple(_decode_definition(name, text) for name, text in stored["definitions"]),
        discrete={name: _decode_response(x) for name, x in stored.get("discrete", {}).items()},
        nominal={name: _decode_response(x) for name, x in stored.get("nominal", {}).items()},
        measurement=_decode_measurement(stored),
        efa_blocks=tuple(
            EfaBlock(name=name, group=group, level=level, factors=tuple(factors))
            for name, group, level, factors in stored.get("efa_blocks", ())
        ),
        rotation=_decode_rotation(stored["rotation"]) if "rotation" in stored else None,
        survey=_decode_survey(stored["survey"]) if "survey" in stored else None,
        time=_decode_time(stored["time"]) if "time" in stored else None,
        memberships={x: tuple(map(tuple, y)) for x, y in stored.get("memberships", {}).items()},
    )


def encode_reading(data: Dataset) -> str:
    """Return the columns that make each variable, and the column of the groups, as JSON."""
    sources = {
        name: [[column, category] for column, category in source]
        for name, source in data.sources.items()
    }
    return json.dumps({"sources": sources, "group": data.groups and data.groups.name})


def decode_reading(reading: str) -> tuple[dict[str, Source], str | None]:
    """Invert `encode_reading`."""
    stored = json.loads(reading)
    sources = {
        name: tuple((column, category) for column, category in source)
        for name, source in stored["sources"].items()
    }
    return sources, stored["group"]


def _encode_row(row: Row) -> dict[str, Any]:
    return {
        "lhs": row.lhs,
        "op": row.op,
        "rhs": row.rhs,
        "group": row.group,
        "level": row.level,
        "label": row.label,
        "value": row.value,
        "lower": row.lower,
        "upper": row.upper,
        "rule": row.rule,
        "written": row.written,
        "equals": row.parameter or "",
        "terms": json.dumps([[parameter, weight] for parameter, weight in row.terms]),
        "start": math.nan if row.start is None else row.start,
        "prior_scale": row.prior_scale,
        "random": row.random,
        "product": json.dumps(
            [row.cause, row.moderator, *row.further_causes] if row.product else []
        ),
        "user_prior": row.prior,
        "prior_centre": json.dumps(list(row.prior_centre)),
        "matrix_prior": row.matrix_prior,
        "expression": row.expression,
        "lag": row.lag,
    }


def _decode_row(stored: Stored) -> Row:
    parts = json.loads(stored["product"])
    return Row(
        lhs=stored["lhs"],
        op=stored["op"],
        rhs=stored["rhs"],
        group=stored["group"],
        level=stored["level"],
        label=stored["label"],
        value=stored["value"],
        lower=stored["lower"],
        upper=stored["upper"],
        rule=stored["rule"],
        written=stored["written"],
        parameter=stored["equals"] or None,
        terms=tuple((parameter, weight) for parameter, weight in json.loads(stored["terms"])),
        start=None if math.isnan(stored["start"]) else stored["start"],
        prior_scale=stored["prior_scale"],
        random=stored["random"],
        product=Product(parts[0], parts[1], tuple(parts[2:])) if parts else None,
        prior=stored["user_prior"],
        prior_centre=tuple(json.loads(stored["prior_centre"])),
        matrix_prior=stored["matrix_prior"],
        expression=stored["expression"],
        lag=stored["lag"],
    )


def _decode_definition(name: str, text: str) -> Definition:
    expression = parse_expression(text)
    list(names(expression))  # Refuses any function that is not ours.
    return Definition(name=name, text=text, expression=expression)


def _encode_exploratory(table: Table) -> dict[str, Any]:
    if (rotation := table.rotation) is None:
        return {}
    return {
        "efa_blocks": [[x.name, x.group, x.level, list(x.factors)] for x in table.efa_blocks],
        "rotation": {
            "criterion": rotation.criterion,
            "orthogonal": rotation.orthogonal,
            "constant": rotation.constant,
            "weights": rotation.weights,
            "target": [
                [f, x, None if math.isnan(value) else value] for f, x, value in rotation.target
            ],
            "by_variance": rotation.by_variance,
        },
    }


def _decode_rotation(stored: Stored) -> Rotation:
    return Rotation(
        criterion=stored["criterion"],
        orthogonal=stored["orthogonal"],
        constant=stored["constant"],
        weights=stored["weights"],
        target=tuple(
            (f, x, math.nan if value is None else value) for f, x, value in stored["target"]
        ),
        by_variance=stored["by_variance"],
    )


def _encode_survey(columns: SurveyColumns) -> dict[str, Any]:
    return {"weights": list(columns.weights), "psu": columns.psu, "strata": columns.strata}


def _decode_survey(stored: Stored) -> SurveyColumns:
    return SurveyColumns(
        weights=tuple(stored["weights"]), psu=stored["psu"], strata=stored["strata"]
    )


def _encode_time(time: TimeColumns) -> dict[str, Any]:
    return {
        "column": time.column,
        "step": time.step,
        "breaks": time.breaks,
        "longest_gap": time.longest_gap,
    }


def _decode_time(stored: Stored) -> TimeColumns:
    return TimeColumns(
        column=stored["column"],
        step=stored["step"],
        breaks=stored["breaks"],
        longest_gap=stored["longest_gap"],
    )


def _encode_response(response: Family) -> dict[str, Any]:
    return {
        "family": response.family,
        "link": response.link,
        "categories": list(response.categories),
        "codes": list(response.codes),
        "trials": response.trials,
        "offset": response.offset,
        "truncation": response.truncation,
    } | (
        {"limits": list(map(str, response.limits))}
        if any(map(math.isfinite, response.limits))
        else {}
    )


def _decode_response(stored: Stored) -> Family:
    lower, upper = stored.get("limits", ("-inf", "inf"))
    return EVERY_FAMILY[stored["family"]](
        link=stored["link"],
        categories=tuple(stored["categories"]),
        codes=tuple(stored["codes"]),
        trials=stored["trials"],
        offset=stored["offset"],
        truncation=stored["truncation"],
        limits=(float(lower), float(upper)),
    )


def _encode_measurement(measurement: Measurement) -> dict[str, Any]:
    return {
        "measured": [[x.name, x.level, list(x.columns)] for x in measurement.measured],
        "terms": {
            term: [[atom.variable, atom.category, atom.function] for atom in atoms]
            for term, atoms in measurement.terms.items()
        },
        "given": dict(measurement.given),
        "errors": [_encode_error(part) for part in measurement.errors],
        "error_by": measurement.error_by,
        "error_groups": measurement.error_groups and _encode_response(measurement.error_groups),
    } | ({"gold_standards": dict(measurement.gold_standards)} if measurement.gold_standards else {})


def _decode_measurement(structure: Stored) -> Measurement | None:
    """A regression's first measured variable is its response. A path model's are all predictors."""
    if not (stored := structure.get("regression") or structure.get("measurement")):
        return None
    measured = tuple(
        Measured(name=name, level=level, columns=tuple(columns))
        for name, level, columns in stored["measured"]
    )
    fields = {
        "terms": {
            term: tuple(
                Atom(variable=variable, category=category, function=function)
                for variable, category, function in atoms
            )
            for term, atoms in stored["terms"].items()
        },
        "given": stored["given"],
        "errors": tuple(_decode_error(part) for part in stored["errors"]),
        "error_by": stored["error_by"],
        "gold_standards": stored.get("gold_standards", {}),
        "error_groups": stored["error_groups"] and _decode_response(stored["error_groups"]),
    }
    if structure.get("regression"):
        return Regression(response=measured[0], predictors=measured[1:], **fields)
    return Measurement(predictors=measured, **fields)


def _encode_error(part: ErrorPart) -> list[Any]:
    group = _STORED_EVERY_GROUP if part.group == EVERY_GROUP else part.group
    kind = _STORED_ERROR_KINDS[part.kind]
    return [part.first, part.second, group, kind, part.number, part.source]


def _decode_error(stored: Sequence[Any]) -> ErrorPart:
    first, second, group, kind, number, source = stored
    return ErrorPart(
        first=first,
        second=second,
        group=EVERY_GROUP if group == _STORED_EVERY_GROUP else group,
        kind=_ERROR_KINDS[kind],
        number=number,
        source=source,
    )
