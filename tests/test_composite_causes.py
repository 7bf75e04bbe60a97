"""The parameter table of a composite: its causes' covariances, and paths in place of its own."""

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.errors import collecting
from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.parser import parse
from tests.test_cautions import short_fit

COMPOSITE = "C <~ x1 + x2 + x3; y ~ C; "
FACTOR = "f =~ a + b + c; "


def rows(syntax, groups=("",), **conventions):
    table = build_table(parse(syntax), Conventions(**conventions), groups)
    return dict(zip(table.names, table.rows, strict=True))


@pytest.mark.parametrize(
    ("moments", "remedy"),
    [
        ("x1 ~~ x2", "x1 ~ x3; x2 ~ x3"),
        ("x1 ~ 1", "x1 ~ x2; x1 ~ x3"),
        ("x1 ~~ x2 + x3", "x2 ~~ x3"),
    ],
)
def test_causes_are_not_made_independent_in_silence(moments, remedy):
    with pytest.raises(mlfa.ModelError, match=f"write {remedy},"):
        rows(COMPOSITE + moments)
    # The composite still relates to the factor.
    assert rows(f"{FACTOR}{COMPOSITE}{moments}; {remedy}")["f ~ C"].free


def test_causes_may_be_declared_independent():
    assert rows(COMPOSITE + "x1 ~ 0*x2 + 0*x3")["x1 ~ x2"].zero


def test_incomplete_causes_stay_related_to_the_others():
    data = mlfa.datasets.holzinger_swineford()
    data.loc[data.index[:9], ["x1", "x2"]] = np.nan
    with pytest.warns(mlfa.DataWarning, match="modelled as normal"):
        table = mlfa.parameters(mlfa.sem("C <~ x1 + x2 + x3; x4 ~ C", data))
    assert table.loc[["x1 ~~ x2", "x1 ~ x3", "x2 ~ x3"], "free"].all()


@pytest.mark.parametrize(("equal", "tied"), [("lv.covariances", True), ("regressions", False)])
def test_the_stand_in_for_a_covariance_is_tied_as_one(equal, tied):
    table = rows(FACTOR + COMPOSITE, "AB", group_equal=frozenset([equal]))
    assert (table["f ~ C [A]"].parameter == table["f ~ C [B]"].parameter) == tied


@pytest.mark.long
def test_listing_the_strong_cause_first_ends_the_caution():
    rng = np.random.default_rng(0)
    data = mlfa.datasets.holzinger_swineford()
    data["noise"], data["y"] = rng.normal(size=len(data)), data["x2"] + rng.normal(size=len(data))
    with collecting() as warnings:
        mlfa.sample(mlfa.sem("C <~ noise + x2; y ~ C", data), chains=2, cores=1, progressbar=False)
    assert "With <~, list 'x2' first" in " ".join(map(str, warnings))
    short_fit(mlfa.sem("C <~ x2 + noise; y ~ C", data))
