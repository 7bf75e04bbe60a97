"""Formulas give the terms that R's model.matrix and lme4 give."""

import pytest

import pymlfa as mlfa
from tests.helpers import ignoring
from tests.measurement_zoo import survey


def table_of(formula, **options):
    data = survey(96, 12).assign(**{"a b": lambda d: d["y2"].fillna(0) ** 2})
    data["k"], data["n"] = data["k"].fillna("a"), data["g"] % 3
    with ignoring(mlfa.DataWarning):
        return mlfa.parameters(mlfa.measurement_error(formula, data, **options))


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("1", "1"),
        ("x + z", "1 x z"),
        ("x:z + z + z:x", "1 z x:z"),
        ("x * z - x", "1 z x:z"),
        ("(x + z + v)^2", "1 x z v x:z x:v z:v"),
        ("0 + x", "x"),
        ("-1 + x", "x"),
        ("x - 1", "x"),
        ("(0 + x)", "x"),
        ("(0 + x) * z", "x z x:z"),
        ("z + (x - 1)", "z x"),
        ("0 + (x + z)", "x z"),
        ("k", "1 k[b] k[c]"),
        ("0 + k + sex", "k[a] k[b] k[c] sex[girl]"),
        ("0 + x + sex", "x sex[boy] sex[girl]"),
        ("x:sex", "1 x:sex[boy] x:sex[girl]"),
        ("sex / x", "1 sex[girl] sex[boy]:x sex[girl]:x"),
        ("x * sex", "1 x sex[girl] x:sex[girl]"),
        ("k * sex", "1 k[b] k[c] sex[girl] k[b]:sex[girl] k[c]:sex[girl]"),
        ("x + I(x^2) + I(x**3) + I(x * z)", "1 x I(x^2) I(x**3) I(x*z)"),
        ("log(hours) + np.sqrt(hours)", "1 log(hours) sqrt(hours)"),
        ("factor(n)", "1 n[1] n[2]"),
    ],
)
def test_fixed_terms(right, terms):
    table = table_of(f"y ~ {right}").query("free and op != '~~'")
    assert [rhs or "1" for rhs in table["rhs"]] == terms.split()


def test_backticks_quote_a_name():
    assert "y ~ a b" in table_of("y ~ `a b`").index


@pytest.mark.parametrize(
    ("random", "rows"),
    [
        ("(1 | g)", ["y ~~ y @g"]),
        ("(x | g)", ["y ~~ y @g", "S ~~ S @g", "y ~~ S @g"]),
        ("(1 + x || g)", ["y ~~ y @g", "S ~~ S @g"]),
        ("(1 | g) + (0 + x | g)", ["y ~~ y @g", "S ~~ S @g"]),
        ("(x - 1 | g)", ["S ~~ S @g"]),
        ("(1 | h / n)", ["y ~~ y @h", "y ~~ y @h:n"]),
        ("(1 | g) + (1 | j)", ["y ~~ y @g", "y ~~ y @j"]),
    ],
)
def test_random_parts(random, rows):
    table = table_of(f"y ~ x + {random}").query("level != 'within'")
    assert [name.replace("slope[y:x]", "S") for name in table.index] == rows


def test_a_slope_that_is_only_random_has_mean_zero():
    assert table_of("y ~ 1 + (x | g)").loc["y ~ x", "value"] == 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "must be text"),
        (None, "comes first"),
        ("x + z", "needs a response"),
        ("y ~ x +", "ends too soon"),
        ("y ~ x z", "missing before 'z'"),
        ("y ~ x | g", r"missing before '\|'"),
        ("y ~ (x", "cannot be read"),
        ("y ~ `x", "backtick"),
        ("y ~ x ~ z", "more than one"),
        ("y ~ x$z", "Unexpected character"),
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ poly(x, 2)", "Add anything else"),
        ("y ~ print('hello')", "Add anything else"),
        ("log(y) ~ x", "The response must be"),
        ("y ~ I(x + 1)", "products and whole powers"),
        ("y ~ x:(1 | g)", "must be added as a term"),
        ("y ~ (0 | g)", "needs terms"),
        ("y ~ (1 | g) + (x | g)", "The intercept varies over 'g' twice"),
        ("y ~ y + x", "both sides"),
        ("y ~ hour", "Did you mean 'hours'"),
        ("y ~ log(x)", r"log\(x\) has no finite value in \d+ rows"),
        ("y ~ log(t)", "has errors or gaps"),
        ("y ~ log(sex)", "needs numbers"),
        ("y ~ x + offset(hours)", r"offset\(log\(exposure\)\)"),
        ("y ~ k:sex", "determine each other"),
        pytest.param("y ~ " + "(" * 50_000 + "x" + ")" * 50_000, "too deeply nested", id="deep"),
    ],
)
def test_mistakes(formula, message):
    with pytest.raises(mlfa.Error, match=message):
        table_of(formula)
