"""The parameter table against lavaanify's, row for row and in its order."""

import math

import pandas as pd
import pytest

from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.parser import parse
from tests.helpers import LAVAAN


def as_list(value):
    return [value] if isinstance(value, str) else value


def our_table(case):
    conventions = Conventions(
        std_lv=case.get("std_lv", False),
        growth=case.get("growth", False),
        group_equal=frozenset(as_list(case.get("group_equal", []))),
        group_partial=tuple(case.get("group_partial", [])),
    )
    groups = [str(k + 1) for k in range(case["groups"])] if "groups" in case else [""]
    return build_table(
        parse(case["syntax"]), conventions, groups, ["within", "c"][: case.get("levels", 1)]
    )


def test_enough_models_are_stored():
    assert len(LAVAAN["tables"]) >= 30


@pytest.mark.parametrize("name", LAVAAN["tables"])
def test_table_matches_lavaanify(name):
    case = LAVAAN["tables"][name]
    table, stored = our_table(case), pd.DataFrame(case["table"])
    phantom = (stored["op"] == "=~") & (stored["lhs"] == stored["rhs"])
    expected = stored[(stored["block"] > 0) & (stored["exo"] == 0) & ~phantom].reset_index()

    def block(row):
        return row.group * len(table.levels) + row.level + 1

    assert [(*row.key, block(row), row.free) for row in table.rows] == [
        (row.lhs, row.op, row.rhs, row.block, row.free > 0) for row in expected.itertuples()
    ]
    for ours, theirs in zip(table.rows, expected.itertuples(), strict=True):
        start = None if pd.isna(theirs.ustart) else theirs.ustart
        assert (ours.start if ours.free else ours.value) == start
        if not theirs.label.startswith(".p") and not ours.label.startswith(".p"):
            assert ours.label == theirs.label
        if ours.free and "lower" in expected:
            bounds = [theirs.lower, theirs.upper]
            assert [x if math.isfinite(x) else None for x in (ours.lower, ours.upper)] == [
                None if pd.isna(x) else x for x in bounds
            ]

    position = {x: k for column in ("label", "plabel") for k, x in expected[column].items()}
    links = [[position[r.lhs], position[r.rhs]] for r in stored[stored["op"] == "=="].itertuples()]
    equal = [rows for rows in connected_sets(len(expected), links) if table.rows[rows[0]].free]
    assert sorted(table.parameters.values()) == sorted(equal)
    definitions = stored.loc[stored["op"] == ":=", ["lhs", "rhs"]].itertuples(
        index=False, name=None
    )
    assert [(d.name, d.text) for d in table.definitions] == list(definitions)
