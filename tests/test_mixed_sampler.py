"""The Gibbs sampler of `mixed_response`, by the test in `tests/geweke.py` and against NUTS."""

import itertools

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.step_methods import BlockedStep, CompoundStep
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.gibbs import steps
from pymlfa.kernels.simd import truncated_normal
from pymlfa.kernels.simd.special import FAR
from tests.fitting import estimates, rough_fit, sample
from tests.geweke import largest_z
from tests.helpers import assert_same_posterior, ignoring

INTERVALS = [
    (-FAR, FAR), (-FAR, 0.3), (-2.0, FAR), (-0.5, 2.0), (-3.0, 0.2), (1.0, 1.001), (6.0, FAR),
    (-FAR, -12.0), (40.0, 40.1), (-301.0, -300.0), (1e4, FAR),
]  # fmt: skip


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_truncated_quantiles_are_exact_far_into_the_tails(low, high):
    shares = np.r_[1e-12, 1e-6, np.linspace(0.01, 0.99, 12), 1 - 1e-6, 1 - 2.0**-40]
    work = np.zeros((truncated_normal.WORK_ROWS, 16))
    work[truncated_normal.LOW], work[truncated_normal.HIGH], work[truncated_normal.SHARE] = (
        low,
        high,
        shares,
    )
    quantiles(work)
    exact = stats.truncnorm(*(x if abs(x) < FAR else x * np.inf for x in (low, high)))
    expected = np.where(shares < 0.5, exact.ppf(shares), exact.isf(1 - shares))
    # SciPy itself loses digits in the outermost shares of a far interval.
    np.testing.assert_allclose(
        work[truncated_normal.SHARE, 1:-1], expected[1:-1], rtol=1e-10, atol=1e-9
    )
    assert (np.diff(np.r_[low, work[truncated_normal.SHARE], high]) >= 0).all()


@numba.njit
def quantiles(work):
    truncated_normal.quantiles(work, work.shape[1])


def tiny():
    """Few rows, so that the priors and the Jacobians matter. One school has no observed y."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(5), [1, 2, 3, 4, 5])
    data = pd.DataFrame(rng.normal(size=(15, 3)), columns=["x", "y", "z"])
    return data.assign(
        school=school,
        x=data["x"] + 1,
        y=data["y"].where((school != 2) & (data.index != 8)),
        z=data["z"] + data["y"],
        rare=np.where(data.index == 1, np.nan, data.index == 12),
        grade=pd.Categorical.from_codes(np.arange(15) % 5 - 1, list("abcd"), ordered=True),
        kind=pd.Categorical.from_codes((np.arange(15) + 1) % 4 - 1, list("pqr")),
        size=np.array([1.0, np.nan, 4.0, 2.5, 3.0])[school],
        band=pd.Categorical.from_codes(np.array([0, 1, -1, 2, 1])[school], list("lmh"), True),
        region=pd.Categorical.from_codes(np.array([2, -1, 0, 1, 1])[school], list("nes")),
        w=np.array([0.0, 1.0, 3.0, 1.0, 2.0])[school],
    )


USER_PRIORS = {
    "thresholds": "student_t(5, 0.3, 1)",
    "regressions": "double_exponential(0.2, 0.5)",
    "intercepts": "uniform(-1, 2)",
    "y ~~ y": "gamma(3, 2)",
    "z ~~ z": "lognormal(0, 0.5)[var]",
    "variances": "gamma(2, 3)[sd]",
    "covariances": "beta(4, 2)",
}
# Wide priors put every row in one category, where a wrong latent normal hardly shows.
MILD_PRIORS = dict.fromkeys(["regressions", "intercepts"], "normal(0.1, 0.6)")
ONE_LEVEL = {"responses": ["y", "z", "rare", "grade", "kind"], "predictors": "x"}
SCHOOLS = {"cluster": "school", "predictors": "w"}
CASES = {
    "one level": ONE_LEVEL,
    "mild priors": ONE_LEVEL | {"priors": MILD_PRIORS | {"thresholds": "normal(0, 1)"}},
    "slopes": SCHOOLS | {"responses": ["y", "rare", "size"], "random": "x"},
    "categories at both levels": SCHOOLS | {"responses": ["kind", "band", "region"]},
    "priors of one's own": SCHOOLS
    | {"responses": ["y", "z", "rare", "grade"], "predictors": "x", "priors": USER_PRIORS},
}


def tiny_model(case):
    with ignoring():
        return mlfa.mixed_response(tiny(), **CASES[case])


@pytest.mark.parametrize("case", CASES)
def test_the_steps_keep_the_joint_distribution(case):
    z, bound = largest_z(tiny_model(case), 1000, 2)
    assert z < bound


def _without_priors(step):
    entries = step.problem.priors.entries.copy()
    entries[:, 0] = 0
    priors = step.problem.priors._replace(entries=entries)
    step.problem = steps.Problem(step.layout, priors, step.problem.shifts, step.problem.imbalanced)


class _Narrow:
    """Random numbers that keep too close to their centre."""

    def __init__(self, rng):
        self.rng = rng

    def random(self, size):
        return special.ndtr(0.5 * self.rng.standard_normal(size))

    def standard_normal(self, size):
        return 0.5 * self.rng.standard_normal(size)


def _with_narrow_noise(step):
    step.rng = _Narrow(step.rng)


DAMAGE = {
    steps.TruncatedNormalStep: (_with_narrow_noise, "mild priors"),
    steps.MaximumIndicantStep: (_with_narrow_noise, "mild priors"),
    steps.MissingCellStep: (_with_narrow_noise, "mild priors"),
    steps.ThresholdStep: (_without_priors, "priors of one's own"),
    steps.CollapsedStep: (_without_priors, "priors of one's own"),
    steps.MeanStep: (_without_priors, "priors of one's own"),
    steps.CovarianceStep: (_without_priors, "priors of one's own"),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", steps.GibbsStep.__subclasses__(), ids=lambda kind: kind.name)
def test_a_broken_step_fails_that_test(kind):
    damage, case = DAMAGE[kind]
    z, bound = largest_z(tiny_model(case), 1000, 2, lambda x: isinstance(x, kind) and damage(x))
    assert z > bound


def test_a_badly_broken_step_fails_even_a_short_run_of_it():
    z, bound = largest_z(tiny_model("priors of one's own"), 150, 2, _without_priors)
    assert z > bound


@pytest.fixture(scope="module")
def pupils():
    return mlfa.datasets.simulate_class_sizes(300, 30, missing=0.2, random_seed=0)


@pytest.mark.long
def test_gaussian_responses_agree_with_the_marginal_model(pupils):
    """The same table, sampled by NUTS with every latent variable integrated out."""
    options = {"responses": ["posttest", "pretest", "class_size"], "predictors": "girl"}
    ours = estimates(mlfa.mixed_response(pupils, cluster="classroom", **options), draws=2000)
    syntax = """
        level: 1
          posttest + pretest ~ girl; posttest ~~ pretest
        level: 2
          posttest ~~ pretest + class_size; pretest ~~ class_size
    """
    theirs = estimates(mlfa.sem(syntax, pupils, cluster="classroom"), draws=2000)
    assert_same_posterior(ours.loc[theirs.index], theirs)


def test_it_runs_inside_pm_sample_with_step_methods(pupils, monkeypatch):
    calls, run = [], pm.sample
    monkeypatch.setattr(pm, "sample", lambda **kw: calls.append(kw["step"]) or run(**kw))
    model = mlfa.mixed_response(pupils, cluster="classroom")
    fits = [
        rough_fit(model, chains=4, draws=30, tune=30, cores=cores, sampler=name)
        for cores, name in [(1, "auto"), (2, "compound")]
    ]
    assert isinstance(calls[0], CompoundStep)
    assert all(isinstance(step, BlockedStep) for step in calls[0].methods)
    assert fits[0]["posterior"].identical(fits[1]["posterior"])
    assert len(np.unique(fits[0]["posterior"]["variances"][:, -1, 0])) == 4


@pytest.mark.usefixtures("python_mode")
def test_added_deterministics_keep_the_steps_and_added_potentials_do_not(pupils):
    model = mlfa.mixed_response(pupils, responses=["posttest", "pretest"])
    with model:
        pm.Deterministic("total", model["variances"].sum())
    fitted = rough_fit(model)
    assert fitted["sample_stats"].attrs["route"] == "compound"
    np.testing.assert_allclose(
        fitted["posterior"]["total"], fitted["posterior"]["variances"].sum("variance")
    )
    with model:
        pm.Deterministic("raw", 2 * model["raw_sds"])
    with pytest.raises(mlfa.UnsupportedError, match="uses 'raw_sds'"):
        mlfa.sample(model)
    with model:
        pm.Potential("extra", -model["total"])
    with pytest.raises(mlfa.UnsupportedError, match="unless the model is extended"):
        mlfa.sample(model, sampler="compound")


def test_a_predictor_far_beyond_the_rest_leaves_everything_finite():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=299), 60.0]
    data = pd.DataFrame({"x": x, "u": np.r_[rng.normal(x[:-1]) > 0, False], "y": rng.normal(x)})
    with ignoring():
        model = mlfa.mixed_response(data, predictors="x", priors={"u ~ x": "normal(1, 0.001)"})
        table = mlfa.summary(rough_fit(model))
    assert np.isfinite(table["mean"]).all()
    assert table.loc["u ~ x", "mean"] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("sweeps", [10, 200])
def test_ctrl_c_keeps_the_draws_so_far(pupils, monkeypatch, sweeps):
    calls, update = itertools.count(), steps.CovarianceStep.update

    def interrupted(step, state):
        if next(calls) == sweeps:
            raise KeyboardInterrupt
        update(step, state)

    monkeypatch.setattr(steps.CovarianceStep, "update", interrupted)
    model = mlfa.mixed_response(pupils, responses=["posttest", "pretest"])
    if sweeps == 10:
        with pytest.raises(KeyboardInterrupt):
            sample(model, tune=10)
        return
    with pytest.warns(mlfa.ConvergenceWarning) as caught:
        assert dict(sample(model, tune=10)["sample_stats"].sizes) == {"chain": 1, "draw": 39}
    assert caught[0].category is mlfa.InterruptedWarning
