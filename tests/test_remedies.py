"""A message's remedy works when it is followed, in Python and on the command line."""

import re
import shlex
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.cli import commands, main
from pymlfa.cli.messages import with_flags
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import collecting


def _pupils():
    rng, row = np.random.default_rng(0), np.arange(180)
    school = row // 12
    scores = rng.normal(size=(180, 1)) + rng.normal(size=(15, 3))[school] / 2
    scores += rng.normal(size=scores.shape)
    data = pd.DataFrame(scores, columns=ITEMS)
    rating = np.digitize(data["y1"], [-0.6, 0.6])
    return data.assign(
        school=school,
        room=row % 12 // 4,
        x=rng.normal(size=180),
        z=rng.normal(size=180),
        size=np.where(row % 12 == 0, rng.normal(size=15)[school], np.nan),
        resized=lambda d: d["size"] + rng.normal(size=180) / 3,
        sex=row % 2,
        rating=np.where(row % 9 > 0, rating, np.nan),
        answer=np.array(ANSWERS)[rating],
        pair="p" + pd.Series(row % 120).astype(str),
        centred=data["y1"] - data.groupby(school)["y1"].transform("mean"),
        **{f"b{k}": data[f"y{k}"] > 0 for k in (1, 2, 3)},
        **{f"c{k}": rng.binomial(5, 1 / (1 + np.exp(-data[f"y{k}"]))) for k in (1, 2, 3)},
    )


ITEMS, ANSWERS = ["y1", "y2", "y3"], ["never", "yes, often", "always"]
DATA = _pupils()
FACTOR, BINARY = "f =~ y1 + y2 + y3", "f =~ b1 + b2 + b3"
TEXT = DATA["x"].round(2).astype(str).where(DATA.index > 0, "refused")
TWO_ERRORS = {"reliability": {"x": 0.8, "z": 0.8}}


def sem(syntax, changed=(), **options):
    return partial(mlfa.sem, syntax, DATA.assign(**dict(changed)), **options)


def two_level(within, between="y1 ~~ y1", changed=(), **options):
    return sem(f"level: 1; {within}; level: 2; {between}", changed, cluster="school", **options)


def regression(formula, changed=(), **options):
    return partial(mlfa.measurement_error, formula, DATA.assign(**dict(changed)), **options)


def named(factory, changed=(), **options):
    return partial(factory, DATA.assign(**dict(changed)), **options)


def validated(given, column="sex"):
    return regression(f"y1 ~ {column}", validation=given)


def irt(changed=()):
    return named(mlfa.random_loading_irt, changed, items=["answer", "b2", "b3"], cluster="school")


def idfa(**options):
    return named(mlfa.idfa, items=["c1", "c2", "c3"], person="school", family="binomial", **options)


def cross_loadings(**options):
    within = {"f": ITEMS, "g": ["c1", "c2", "c3"]}
    options |= {"cluster": "school", "within": within, "cross_loadings": "normal(0, 0.1)"}
    return named(mlfa.multilevel_factor, **options)


def replicated(**options):
    return regression(
        "y1 ~ true + (1 | school)", replicates={"true": ["size", "resized"]}, **options
    )


# The mistake, the words of its message, and the call that follows them.
REMEDIES = {
    "validation of numbers": (
        sem("y1 ~ x", validation={"x": [[9, 1], [1, 9]]}),
        "State a continuous error with reliability= or replicates=, or in error_cov=",
        regression("y1 ~ x", error_cov={"x": 0.1}),
    ),
    "validation's example": (
        validated("b1"),
        "[[90, 10], [20, 80]]",
        validated({"sex": [[90, 10], [20, 80]]}),
    ),
    "error_cov's example": (
        regression("y1 ~ x + z", error_cov=0.1),
        "{'x': 0.1, 'z': 0.1, ('x', 'z'): 0.05}",
        regression("y1 ~ x + z", error_cov={"x": 0.1, "z": 0.1, ("x", "z"): 0.05}),
    ),
    "error_corr's example": (
        regression("y1 ~ x + z", error_corr="high", **TWO_ERRORS),
        "such as {('x', 'z'): 0.05}",
        regression("y1 ~ x + z", error_corr={("x", "z"): 0.05}, **TWO_ERRORS),
    ),
    "error_by's example": (
        regression("y1 ~ x", reliability={"x": 0.8}, error_by="c1"),
        "'4': 0.8, '5': 0.8}}",
        regression("y1 ~ x", reliability={"x": dict.fromkeys("012345", 0.8)}, error_by="c1"),
    ),
    "the level of replicates": (
        replicated(),
        "levels={'true': 'school'}",
        replicated(levels={"true": "school"}),
    ),
    "categories as a regression's response": (
        regression("answer ~ x"),
        "declare it with pd.Categorical(ordered=True)",
        regression("answer ~ x", {"answer": pd.Categorical(DATA["answer"], ANSWERS, ordered=True)}),
    ),
    "clusters as a predictor": (
        regression("y1 ~ x + pair"),
        "in a formula write (1 | pair)",
        regression("y1 ~ x + (1 | pair)"),
    ),
    "priors' example": (
        regression("y1 ~ x", priors="flat"),
        "{'y1 ~1': 'normal(0, 1)'}",
        regression("y1 ~ x", priors={"y1 ~1": "normal(0, 1)"}),
    ),
    "trials in idfa": (idfa(), "needs trials=", idfa(trials=5)),
    "words in a factory without family": (
        irt(),
        "order, declare it with pd.Categorical(..., categories=[...], ordered=True).",
        irt({"answer": pd.Categorical(DATA["answer"], categories=ANSWERS, ordered=True)}),
    ),
    "a centred item without model text": (
        named(mlfa.multilevel_factor, cluster="school", within={"f": ["centred", "y2", "y3"]}),
        "write the model with sem() and name it at the within level only",
        two_level("f =~ centred + y2 + y3", "y2 ~~ y3"),
    ),
    "a prior that fixed= overrules": (
        cross_loadings(fixed={"f =~ c1": 0}),
        "Leave it out of fixed=",
        cross_loadings(),
    ),
    "codes in a mixed model": (
        named(mlfa.mixed_response, responses=["y2", "rating"]),
        "family={'rating': 'ordinal'}",
        named(mlfa.mixed_response, responses=["y2", "rating"], family={"rating": "ordinal"}),
    ),
    "a column that nobody chose": (
        partial(mlfa.mixed_response, DATA[ITEMS].assign(x=TEXT)),
        "list the others in responses=",
        partial(mlfa.mixed_response, DATA[ITEMS].assign(x=TEXT), responses=ITEMS),
    ),
    "two values that are not 0 and 1": (
        sem("sex ~ x", {"sex": 2 + 3 * DATA["sex"]}),
        "'bernoulli' in its place once it is recoded as 0 and 1",
        sem("sex ~ x", family={"sex": "bernoulli"}),
    ),
    "a word among numbers": (
        sem("x ~ z", {"x": TEXT}),
        "pd.to_numeric(..., errors='coerce')",
        sem("x ~ z", {"x": pd.to_numeric(TEXT, errors="coerce")}),
    ),
    "an exposure of 0": (
        sem("c1 ~ x", family="poisson", offset="room"),
        "set them and the responses of those rows to NaN",
        sem(
            "c1 ~ x",
            DATA[["room", "c1"]].where(DATA["room"] > 0),
            family="poisson",
            offset="room",
        ),
    ),
    "categories of the rows at the clusters' level": (
        two_level("y2 ~~ y2", "y2 ~ answer"),
        "move the variable to the within level",
        two_level("y2 ~ answer", "y2 ~~ y2"),
    ),
    "factor means of binary items": (
        sem(f"{BINARY}; f ~ c(NA, NA)*1", group="sex"),
        "group_equal=['thresholds', 'loadings', 'intercepts']",
        sem(
            f"{BINARY}; f ~ c(0, NA)*1",
            group="sex",
            group_equal=["thresholds", "loadings", "intercepts"],
        ),
    ),
    "a random slope without clusters": (
        sem('y1 ~ rv("s")*x'),
        "cluster=, and give each level a block",
        two_level('y1 ~ rv("s")*x'),
    ),
    "an item in the index": (
        partial(mlfa.sem, FACTOR, DATA.set_index("y1")),
        "call reset_index()",
        partial(mlfa.sem, FACTOR, DATA.set_index("y1").reset_index()),
    ),
}


def messages_of(build):
    """The error, or else all the warnings."""
    with collecting() as warnings:
        try:
            build()
        except mlfa.Error as error:
            return str(error)
    return " ".join(map(str, warnings))


@pytest.mark.parametrize(("mistake", "words", "remedy"), REMEDIES.values(), ids=REMEDIES)
def test_a_remedy_gives_a_model_without_a_message(mistake, words, remedy):
    assert words in messages_of(mistake)
    assert not messages_of(remedy)


@pytest.mark.parametrize(
    ("mistake", "words", "impossible"),
    [
        (irt({"answer": DATA.index}), "the limit is 100", "count"),
        (regression("y1 ~ sex", misclassification={"sex": [[1.1, -0.1]] * 2}), "0 and 1", "counts"),
        (named(mlfa.mixed_response, {"x": TEXT}, responses=["x", "z"]), "as text", "responses="),
    ],
)
def test_a_remedy_is_not_offered_where_it_cannot_be_followed(mistake, words, impossible):
    message = messages_of(mistake)
    assert words in message
    assert impossible not in message


def test_a_file_name_given_as_text(tmp_path):
    (path := tmp_path / "model.txt").write_text("y1 ~ x")
    assert "pass a pathlib.Path" in messages_of(sem(path.name))
    assert not messages_of(sem(path))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command as far as its sampling. Return what it said, and the model if there is one."""
    monkeypatch.chdir(tmp_path)
    apart = {"early": DATA["x"].where(DATA["sex"] == 0), "late": DATA["z"].where(DATA["sex"] == 1)}
    data = DATA.assign(**apart)

    class Built(Exception):
        pass

    def stop(model, _):
        raise Built(blueprint_of(model))

    def run(command):
        data[[name for name in data if name in command]].to_csv("data.csv", index=False)
        try:
            main(shlex.split(command))
        except Built as built:
            return capsys.readouterr().err, built.args[0]
        return capsys.readouterr().err, None

    monkeypatch.setattr(commands, "_sample", stop)
    return run


IMPUTE = "impute data.csv -o out.csv --joint-normal --responses"
THREE_LEVELS = "fit 'level: 1; y1 ~~ y1; level: 2; y1 ~~ y1; level: 3; y1 ~~ y1' data.csv"
ORDER = """--categories 'answer=never,seldom,"yes, often",always'"""


@pytest.mark.parametrize(
    ("command", "mistake", "words", "remedy"),
    [
        (f"{IMPUTE} y1,size --cluster school", "", "--levels size=school", None),
        (f"{IMPUTE} y2,rating", "", "--family rating=ordinal", None),
        (f"{IMPUTE} early,late", "", "informative priors", "--priors 'early~~late=normal(0, 0.2)'"),
        (
            "impute data.csv -o out.txt -q --joint-normal --responses y1",
            "",
            "give --format",
            "--format csv",
        ),
        (THREE_LEVELS, "--cluster room,school", '--cluster "school:room,school"', None),
        ("fit answer~x data.csv", "", '--categories "answer=LOWEST,...,HIGHEST"', ORDER),
        ("fit answer~x data.csv", "--categories answer=never,always", "'yes, often'", ORDER),
    ],
)
def test_a_remedy_on_the_command_line(run, command, mistake, words, remedy):
    said, _ = run(f"{command} {mistake}")
    assert words in said
    assert not re.search(r"\w=[{ ]|pd\.|Python", said)
    said, blueprint = run(f"{command} {remedy or words}")
    assert not said
    assert blueprint


def test_flags_reach_the_model(run):
    _, blueprint = run(f"fit answer~x data.csv {ORDER} --no-marginalize")
    assert blueprint.formulation.table.discrete["answer"].categories == tuple(ANSWERS)
    assert not blueprint.marginalized


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass std_lv=True, sheet= or decimal=','.", 'Pass --std-lv, --sheet or --decimal ",".'),
        ("Try m=5 or target_accept=0.99.", "Try -m 5 or --target-accept 0.99."),
        ("labels=False (std_lv=False)", "--no-labels (without --std-lv)"),
        ("family={'a': 'ordinal', 'b c': 'x'}", '--family a=ordinal --family "b c=x"'),
        ("group_equal or group_equal=['a', 'b']", "--group-equal or --group-equal a,b"),
        ("data= or sampler='nuts'", "data= (in Python only) or sampler='nuts' (in Python only)"),
        ("The model's 'my sheet=1', m=~x, m==1 and f(sheet=1)\n    sheet=1", None),
    ],
)
def test_arguments_become_flags(message, expected):
    options = "std_lv sheet decimal m target_accept no_labels family group_equal data"
    assert with_flags(message, options.split()) == (expected or message)
