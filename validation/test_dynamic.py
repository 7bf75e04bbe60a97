"""Dynamic models against Mplus's and Blimp's printed posteriors, and on a real diary."""

import itertools
import re

import pytest

import pymlfa as mlfa
from validation import mplus
from validation.compare import assert_close, converged, sample

PERSON = {"cluster": "id", "time": "day"}
RANDOM = """level: 1
x ~ rv("phi_x")*lag(x) + rv("beta_yx")*y
y ~ rv("phi_y")*lag(y) + rv("phi_xy")*lag(x)
x ~~ rv("psi_x")*x; y ~~ rv("psi_y")*y
level: 2
"""
EFFECTS = ["x", "y", "phi_x", "phi_y", "phi_xy", "beta_yx", "psi_x", "psi_y"]


def uncorrelated(names, but=()):
    return "".join(f"\n{a} ~~ 0*{b}" for a, b in itertools.combinations(names, 2) if (a, b) != but)


MPLUS = {
    "dsem_model_1": ("xy", "level: 1\nx ~ lag(x) + y; y ~ lag(y) + lag(x)\nlevel: 2\nx ~~ y"),
    "dsem_model_3": (
        "xyp",
        f"{RANDOM}{' + '.join(EFFECTS)} ~ p{uncorrelated(EFFECTS, ('x', 'y'))}",
    ),
    "dsem_model_6": ("xypo", f"{RANDOM}c =~ {' + '.join(EFFECTS)}; c ~ p; o ~ c + p"),
}


def mplus_model(case):
    columns, text = MPLUS[case]
    data = mplus.data(case, ["id", "day", *columns], missing=["."])
    if case == "dsem_model_3":
        # The output describes p with mean 0 and variance 1, and the file has it unstandardised.
        data["p"] = (data["p"] - data["p"].mean()) / data["p"].std(ddof=0)
    return mlfa.sem(text, data, **PERSON)


def printed(output):
    """Mplus's estimates and posterior sds, under this package's names."""
    within, between = output.split("\nMODEL RESULTS\n")[1].split("\nBetween Level", 1)
    figures = {}
    for text, suffix in (
        (within.replace("Within Level", ""), ""),
        (between.split("New/")[0], " @id"),
    ):
        for row in mplus.model_results(f"\nMODEL RESULTS\n{text}").query("se > 0").itertuples():
            lhs, rhs = sorted((row.lhs, row.rhs)) if row.op == "~~" else (row.lhs, row.rhs)
            rhs = re.sub(r"(\w+)&1", r"lag(\1)", rhs)
            figures[f"{lhs} {row.op} {rhs}".rstrip() + suffix] = row.mplus, row.se
    return figures


def medians(fit, **options):
    """Both programs print posterior medians."""
    return mlfa.summary(fit, **options).assign(mean=lambda table: table["median"])


# In model 6 the outcome's residual variance is near 0, as in Mplus: 0.009 with an sd of 0.009.
@pytest.mark.filterwarnings("ignore:The variance 'o ~~ o @id' is pressed against 0")
@pytest.mark.parametrize("case", MPLUS)
def test_mplus(case):
    fit, output = converged(mplus_model(case)), mplus.output(case)
    figures = printed(output)
    assert len(figures) == mplus.free_parameters(output)
    assert_close(medians(fit), figures)
    if case == "dsem_model_3":
        averaged_over_persons = {
            "x ~ lag(x)": (0.220, 0.013),
            "x ~ y": (0.277, 0.012),
            "y ~ lag(y)": (0.256, 0.015),
            "y ~ lag(x)": (0.037, 0.014),
            "x ~~ x": (0.771, 0.010),
            "y ~~ y": (0.884, 0.010),
        }
        assert_close(medians(fit, standardized=True), averaged_over_persons)


AR1 = 'level: 1\ny ~ rv("phi")*lag(y) + rv("beta")*x\n'
BETWEEN = "\nlevel: 2\nx ~~ x; y ~~ y\n"
LOG_VARIANCE = 'y ~~ rv("v")*y'
# Each variable's mean or intercept, its variance, and its slopes on w1 and w2, with their sds.
BLIMP = {
    "6.22a": (
        AR1 + BETWEEN,
        {
            "beta": [(0.792, 0.089), (0.780, 0.119)],
            "phi": [(0.211, 0.018), (0.019, 0.004)],
            "x": [(0.008, 0.014), (0.002, 0.002)],
            "y": [(-0.003, 0.082), (0.601, 0.095)],
        },
        {"x ~~ x": (1.000, 0.020), "y ~~ y": (1.137, 0.023)},
    ),
    "6.22b": (
        AR1 + LOG_VARIANCE + BETWEEN,
        {
            "beta": [(0.788, 0.091), (0.779, 0.120)],
            "phi": [(0.201, 0.019), (0.021, 0.005)],
            "v": [(0.045, 0.047), (0.173, 0.032)],
            "x": [(0.008, 0.014), (0.002, 0.002)],
            "y": [(-0.012, 0.081), (0.588, 0.096)],
        },
        {"x ~~ x": (1.000, 0.020)},
    ),
    # Blimp also regresses y's mean on x's, which has no variance: that slope's sd is 63.
    "6.22c": (
        AR1
        + LOG_VARIANCE
        + BETWEEN
        + "y + phi + beta + v ~ w1 + w2"
        + uncorrelated(["y", "phi", "beta", "v"]),
        {
            "beta": [(0.758, 0.082), (0.634, 0.098), (0.282, 0.096), (0.344, 0.084)],
            "phi": [(0.191, 0.014), (0.007, 0.003), (0.120, 0.015), (0.055, 0.014)],
            "v": [(0.055, 0.038), (0.093, 0.021), (0.323, 0.043), (0.049, 0.038)],
            "y": [(0.036, 1.133), (0.295, 0.110), (0.495, 0.080), (0.317, 0.066)],
        },
        {"x ~~ x": (1.000, 0.020)},
    ),
    "6.24": (
        'level: 1\ny ~ rv("beta")*x + rv("trend")*day\ny.residual ~ rv("phi")*lag(y.residual)'
        + BETWEEN,
        {
            "beta": [(0.731, 0.083), (0.652, 0.102)],
            "phi": [(0.220, 0.022), (0.021, 0.006)],
            "trend": [(0.157, 0.010), (0.010, 0.002)],
            "x": [(0.013, 0.015), (0.002, 0.002)],
            "y": [(-0.097, 0.083), (0.506, 0.104)],
        },
        {"x ~~ x": (1.000, 0.020), "y.residual ~~ y.residual": (1.255, 0.026)},
    ),
}


@pytest.mark.parametrize("example", BLIMP)
def test_blimp(example):
    text, between, within = BLIMP[example]
    data = mplus.data(f"blimp_ex{example[:4]}", ["y", "x", "w1", "w2", "id", "day"], missing=[999])
    figures = {
        f"{name} {parameter} @id": figure
        for name, of_name in between.items()
        for parameter, figure in zip(("~1", f"~~ {name}", "~ w1", "~ w2"), of_name, strict=False)
    }
    assert_close(medians(converged(mlfa.sem(text, data, **PERSON))), figures | within)


def test_four_items_of_a_real_diary_converge(reference):
    diary = reference("affect_wright2017")
    items = ["Sad", "Nervous", "Irritable", "Enthusiastic"]
    model = mlfa.multilevel_var(diary, variables=items, person="person", time="beep", breaks="day")
    fit = sample(model, ess=400)
    table = mlfa.summary(fit).query("free")
    assert table["ess_bulk"].min() >= 400
    assert not fit["sample_stats"]["diverging"].any()
    assert (mlfa.networks(fit).query("source == target")["lower"] > 0).all()
