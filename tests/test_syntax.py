"""The parser of model text: what it accepts, what it refuses, and what its messages say."""

import builtins
import contextlib

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pymlfa as mlfa
from pymlfa.spec import limits
from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.parser import parse
from pymlfa.structure.posterior_variables import derived_draws
from tests.helpers import THREE_FACTORS, ignoring


def table_of(syntax, groups=("",), levels=("within",), **conventions):
    return build_table(parse(syntax), Conventions(**conventions), groups, levels)


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("f =~ x1 +\n  # why\n\n  x2\n  + x3", "f =~ x1 + x2 + x3"),
        ("f\n=~\nx1 + 2*\nx2", "f =~ x1 + 2*x2"),
        (["f =~ x1 + x2", "y ~ f"], "f =~ x1 + x2; y ~ f"),
        ("\ufefff =~ x1\u00a0+ x2\r\ny ~ f\ry ~~ x1 ! note", "f =~ x1 + x2; y ~ f; y ~~ x1"),
        ("f = ~ x1 + x2; x1 ~ ~ x2", "f =~ x1 + x2; x1 ~~ x2"),
        ("f =\u02dc x1 + x2; x1 \u02dc\u02dc x2; y \u02dc f", "f =~ x1 + x2; x1 ~~ x2; y ~ f"),
        ("f =\u223c x1 + \u22121*x2 + \u201ca\u201d*x3", "f =~ x1 + -1*x2 + a*x3"),
        ("my factor =~ x1 + x2", "myfactor =~ x1 + x2"),
        ("f =~ NA*a*x1 + x2", "f =~ NA*x1 + a*x1 + x2"),
        ("f =~ x1 + 0.5?x2 + 'a'*x3", "f =~ x1 + start(0.5)*x2 + a*x3"),
        ("f =~ x1 + fixed(2)*x2 + 1/4*x3 + 2^-1*x4", "f =~ x1 + 2*x2 + .25*x3 + 5e-1*x4"),
        ("y ~ 0 + x", "y ~ 0*1 + x"),
        ("`f` =~ `x1` + x2", "f =~ x1 + x2"),
        ("y ~ b*x; b > 0; 2 > b", "y ~ b*lower(0)*upper(2)*x"),
        ("y ~ b*x; -2*b > 1", "y ~ b*upper(-0.5)*x"),
        ("y ~ c*x + t*z", "y ~ label('c')*x + label('t')*z"),
    ],
)
def test_spellings_of_one_model(written, plain):
    assert table_of(written) == table_of(plain)


def test_quotes_hold_comment_signs_and_backticks():
    table = table_of('f =~ `a #1` + "l;!"*`b``c`')
    assert [(row.rhs, row.label) for row in table.rows[:2]] == [("a #1", ""), ("b`c", "l;!")]


def test_levels_are_known_by_name_in_any_order():
    levels = ("within", "school")
    named = table_of("level: school\ny ~ w\nlevel: within\ny ~ x", levels=levels)
    assert named == table_of("level: pupil\ny ~ x\nlevel: other\ny ~ w", levels=levels)


def test_variables_may_be_called_like_headers():
    assert table_of("level ~ group + class:block").rows[1].rhs == "class:block"


def test_group_blocks_match_labels_before_positions():
    table = table_of("group: Grant-White\ny ~ x\ngroup: Pasteur\ny ~ z", ("Pasteur", "Grant-White"))
    assert {"y ~ z [Pasteur]", "y ~ x [Grant-White]"} <= set(table.names)


def test_linear_constraints_hold_together():
    rows = table_of("y ~ a*x1 + b*x2 + c*x3 + d*x4; s := a + b; s + c == 3; b == 2*c; d == 1").rows
    c = rows[2].parameter
    assert [(row.value, row.terms) for row in rows[:2]] == [(3, ((c, -3),)), (0, ((c, 2),))]
    assert (rows[3].fixed, rows[3].value) == (True, 1)


def test_definitions_follow_r_and_may_come_in_any_order():
    table = table_of("y ~ a*x + b*z; u := -v^2 + max(a, b, 0); v := pnorm(0)*a/b/2; w := 2^3^2")
    values = np.zeros(len(table.rows))
    values[:2] = 8, 2
    values_by_name = dict(
        zip([d.name for d in table.definitions], derived_draws(table, values), strict=True)
    )
    assert values_by_name == {"v": 1, "u": 7, "w": 512}


@pytest.mark.parametrize(
    ("line", "column", "words"),
    [
        ("f =~ x1 + + ", 11, "Expected a name"),
        ("f x1 x2", 0, "no operator"),
        ("f = x1 + x2", 2, "'=' is no operator"),
        ("y ~ x1 - x2", 7, "subtracted"),
        ("y ~ y", 4, "regressed on itself"),
        ("y ~ 2x", 4, "start with a digit"),
        ("y ~ x1 & x2", 7, "Unexpected character"),
        ("y ~ (1/2*x1", 4, "never closed"),
        ("y ~ `x1", 4, "never closed"),
        ("y ~ x1 ~ x2", 7, "end of the statement"),
        ("y ~ strat(1)*x1", 4, "Unknown modifier"),
        ("y ~ (a + 1)*x1", 5, "Expected a number"),
        ("y ~ (1/0)*x1", 5, "not a finite number"),
        ("y ~ c(a, 1)*x1", 6, "mixes labels"),
        ("y ~ c(a, NA)*x1", 6, "mixes labels"),
        ("y ~ log(x1)", 4, "name of a variable"),
        ("y ~ 2", 4, "name of a variable"),
        ("2*y ~ x1", 0, "right-hand side"),
        ("d :=", 4, "Expected a name"),
    ],
)
def test_a_syntax_error_shows_its_line_and_a_caret(line, column, words, pupils):
    with pytest.raises(mlfa.ModelSyntaxError, match=words) as caught:
        mlfa.sem(f"# a comment\n\ng =~ x1 + x2;\n{line}", pupils)
    assert str(caught.value).endswith(f"On line 4:\n    {line}\n    {' ' * column}^")


@pytest.mark.parametrize(
    ("syntax", "name"),
    [
        ("x1 ~*~ x1", "Scale factors"),
        ("x1 |~ x2", "Instruments"),
        ("group % w", "Group weights"),
        ("a :~ data(x1)", "vary by row"),
        ("class: 1\nx1 ~ x2", "'class:'"),
        ("f =~ x2:x3", "predictors in a regression"),
        ("x1 ~~ lower(0.2)*x2", "bounded only at 0"),
        ("x1 ~ a*x2; d := gamma(a)", r"gamma\(\)"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(syntax, name, pupils):
    with pytest.raises(mlfa.UnsupportedError, match=name):
        mlfa.sem(syntax, pupils)


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        ("# nothing", {}, "empty"),
        (None, {}, "must be text"),
        ("x1 ~ a*x2; d := a*bb", {}, "'bb' is not a label"),
        ("x1 ~ a*x2; d := e; e := d", {}, "depend on themselves"),
        ("x1 ~ a*x2; a := 2", {}, "already a label"),
        ("x1 ~ a*x2; a == 1; a == 2", {}, "contradicts"),
        ("x1 ~ 1*a*x2 + 2*a*x3", {}, "different fixed values"),
        ("x1 ~ lower(2)*upper(1)*x2", {}, "no room"),
        ("f =~ upper(0)*x1 + x2 + x3", {}, "outside its bounds"),
        ('x1 ~ x2 + equal("x1~x9")*x3', {}, "not in the model"),
        ("x1 ~ c(a, b)*x2", {}, "2 entries, and applies to 1 group"),
        ("x1 ~ c(1, 2, 3)*x2", {"group": "school"}, "3 entries, and applies to 2 groups"),
        ("x1 ~~ -1*x1", {}, "cannot be negative"),
        ("f =~ x1 + x2 + x3; x2 ~ f", {}, "both as a loading and as a regression"),
        ("f =~ g + x1; g =~ f + x2", {}, "indicators of each other"),
        ("f =~ x1 + x2; x1 ~~ 0*x1; x2 ~~ 0*x2", {}, "no variance of their own"),
        ("f =~ x1; x1 ~~ x2", {}, "must be 0"),
        (THREE_FACTORS + "visual ~~ 1*speed", {"std_lv": True}, "positive definite"),
        ("x1 ~~ 1*x1; x1 ~ 0", {}, "no free parameter"),
        ("level: 1\nx1 ~ x2\nlevel: 2\nx1 ~~ x1", {}, "needs cluster="),
        ("x1 ~ x2", {"cluster": "agemo"}, "needs blocks"),
        ("x1 ~ x2\nlevel: 2\nx1 ~~ x1", {"cluster": "agemo"}, "under no 'level:' header"),
        ("level: 1\nx1 ~ x2\nlevel: 2", {"cluster": "agemo"}, "nothing about level 'agemo'"),
        (
            "level: 1\nx1 ~ 1\nlevel: 2\nx1 ~ 1\nlevel: 3\nx1 ~ 1",
            {"cluster": "agemo"},
            "no level '3'",
        ),
        ("level: 1\ngroup: 1\nx1 ~ x2", {"cluster": "agemo"}, "Levels go inside groups"),
        ("group: 1\nx1 ~ x2\ngroup: 2\nx1 ~ x2", {}, "no group= column"),
        ("x1 ~ x2", {"group_equal": "regressions"}, "need group="),
        ("x1 ~ x2", {"group": "sex", "group_equal": "regression"}, "Did you mean 'regressions'"),
        ("x1 ~ x2", {"group": "sex", "group_partial": "x1 ~ x3"}, "not in the model"),
        ("x1 ~ x2", {"family": {"x9": "gaussian"}}, "not a response"),
        ("x1 ~ x2", {"offset": "x3"}, "count responses"),
        ("x1 ~ x2", {"cluster": ["sex", "sex"]}, "different columns"),
        ("x1 ~ x2", {"std_lv": "yes"}, "True or False"),
    ],
)
def test_a_mistake_in_the_model_names_its_cause(syntax, options, words, pupils):
    with pytest.raises(mlfa.ModelError, match=words), ignoring(mlfa.IdentificationWarning):
        mlfa.sem(syntax, pupils, **options)


@pytest.mark.parametrize(
    ("syntax", "options", "words"),
    [
        ("x1 ~ x2*x3", {}, "label 'x2' is also a column"),
        ("x1 ~ b*x2", {"group": "school"}, "equal in all groups"),
        ("x1 ~ 1*x2 + 2*x2", {}, "replaces an earlier"),
        ("f =~ start(.5)*x1 + x2 + x3", {}, "fixed at its start"),
        ('f =~ prior("normal(0, 1)")*x1 + x2 + x3', {}, "prior has no effect"),
        ("grade =~ x1 + x2 + x3", {}, "both a factor and a column"),
        ("my f =~ x1 + x2 + x3", {}, "read as 'myf'"),
    ],
)
def test_a_likely_misunderstanding_warns_at_the_callers_line(syntax, options, words, pupils):
    with pytest.warns(mlfa.ModelWarning, match=words) as caught:
        mlfa.sem(syntax, pupils, **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "syntax",
    [
        "x1 ~ a*x2; d := __import__('os')",
        "x1 ~ open('created', 'w')*x2",
        "x1 ~ prior(\"open('created', 'w')\")*x2",
        "x1 ~ a*x2; d := a.__class__",
    ],
)
def test_text_is_never_evaluated(syntax, pupils, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(mlfa.ModelError):  # noqa: PT012
        patch.delattr(builtins, "eval")
        mlfa.sem(syntax, pupils)
    assert not list(tmp_path.iterdir())


def items(count, prefix="x"):
    return " + ".join(f"{prefix}{k}" for k in range(count))


@pytest.mark.parametrize(
    ("syntax", "limit"),
    [
        ("#" * (limits.MAX_TEXT_LENGTH + 1), limits.MAX_TEXT_LENGTH),
        ("x1 ~ " + "(" * 5000 + "1" + ")" * 5000 + "*x2", limits.MAX_NESTING),
        ("x1 ~ " + "-" * 5000 + "1*x2", limits.MAX_NESTING),
        ("x1 ~ " + "1^" * 5000 + "1*x2", limits.MAX_NESTING),
        ("f =~ " + items(limits.MAX_VARIABLES), limits.MAX_VARIABLES),
        (items(5000) + " ~ " + items(5000, "z"), limits.MAX_ROWS),
        (items(400) + " ~ z", limits.MAX_ROWS),
    ],
    ids=["length", "brackets", "signs", "powers", "variables", "terms", "covariances"],
)
def test_limits(syntax, limit, pupils):
    with pytest.raises(
        mlfa.ModelError, match=rf"limit.*\b{limit:,}\b|\b{limit:,}\b.*limit"
    ) as caught:
        mlfa.sem(syntax, pupils)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize(
    "loop", ["x1 ~ 1*x2; x2 ~ 1*x1", "x1 ~ 2*x2 + x4; x2 ~ 0.25*x3; x3 ~ 2*x1", "g =~ x2; g ~ 1*x2"]
)
def test_a_fixed_feedback_loop_without_a_solution(loop, pupils):
    with pytest.raises(mlfa.ModelError, match=r"feedback loop through .*'x2'.* no solution"):
        mlfa.sem(loop, pupils)


def test_a_fixed_feedback_loop_with_a_solution(pupils):
    assert "x1 ~ x2" in mlfa.parameters(mlfa.sem("x1 ~ 2*x2; x2 ~ 0.25*x1", pupils)).index


def test_limits_on_groups_and_levels(pupils):
    with pytest.raises(mlfa.Error, match=f"301 groups; the limit is {limits.MAX_GROUPS}"):
        mlfa.sem("x1 ~ x2", pupils.assign(own=range(301)), group="own")
    with pytest.raises(mlfa.Error, match=f"at most {limits.MAX_LEVELS},"):
        mlfa.sem("x1 ~ x2", pupils, cluster=list(pupils)[: limits.MAX_LEVELS + 1])


def test_a_long_sum_is_not_nesting():
    table = table_of("y ~ a*x; d := " + " + ".join(["a"] * 5000))
    assert derived_draws(table, np.ones(len(table.rows))) == 5000


PUPILS = mlfa.datasets.holzinger_swineford()
TOKENS = st.sampled_from(
    [
        "x1",
        "x2",
        "x3",
        "f",
        "g",
        "a",
        "1",
        "0",
        "NA",
        "=~",
        "~",
        "~~",
        "+",
        "+",
        "*",
        "*",
        "-",
        ";",
        "\n",
        "(",
        ")",
        "c(",
        ",",
        ":=",
        "==",
        ">",
        ":",
        "?",
        "start(",
        "lower(",
        "level: 1\n",
        "school",
    ]
)
TERMS = st.builds(
    "{} {} {}{}".format,
    st.sampled_from(["x1", "x2", "x3", "f", "g"]),
    st.sampled_from(["=~", "~", "~~"]),
    st.sampled_from(["", "", "", "0*", "1*", "-1*", "NA*", "a*", "b*", "lower(0)*", "start(0)*"]),
    st.sampled_from(["x1", "x2", "x3", "x4", "f", "g", "1", "school"]),
)


@settings(max_examples=150)
@given(st.lists(TOKENS, max_size=12).map(" ".join) | st.lists(TERMS, max_size=6).map("\n".join))
@example("g =~ x1 + a*x2 + a*x3")
def test_any_text_gives_a_model_or_our_own_error(text):
    with ignoring(), contextlib.suppress(mlfa.Error):
        table = mlfa.parameters(mlfa.sem("f =~ x4 + x5 + x6\n" + text, PUPILS))
        assert table.index.is_unique
        assert (table.loc[table["free"] & (table["equals"] == ""), "prior"] != "").all()
