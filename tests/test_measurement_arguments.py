"""How errors are stated, which are impossible, and awkward data."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.data.moments import likeliest_covariance
from tests.helpers import ignoring, posterior_at
from tests.measurement_zoo import BINARY, THREE, survey

TESTS = ["maths", "literacy"]


@pytest.fixture
def data():
    return survey(240, 24)


def assert_same(first, second):
    (value, gradient), (other, others) = posterior_at(first), posterior_at(second)
    assert value == pytest.approx(other, abs=1e-6)
    assert gradient == pytest.approx(others, abs=1e-5)


def test_every_way_to_state_the_same_errors_gives_one_posterior(data):
    data = data.dropna(subset="t")
    first, second = 0.2 * data["x"].var(), 0.3 * data["t"].var()
    shared = 0.4 * np.sqrt(first * second)
    matrix = pd.DataFrame([[second, shared], [shared, first]], ["t", "x"], ["t", "x"])
    data = data.assign(first=first, shared=shared)
    reliability = {"x": 0.8, "t": 0.7}
    ways = [
        {"reliability": reliability, "error_corr": 0.4},
        {"reliability": pd.Series(reliability), "error_corr": {("t", "x"): 0.4}},
        {"reliability": reliability, "error_cov": {("x", "t"): shared}},
        {"error_cov": matrix},
        {"error_cov": {"x": "first", "t": second, ("x", "t"): "shared"}},
        {"error_cov": {"boy": matrix, "girl": matrix}, "error_by": "sex"},
        {"reliability": reliability, "error_corr": {"boy": 0.4, "girl": 0.4}, "error_by": "sex"},
    ]
    models = [mlfa.measurement_error("y ~ x + t + (1 | g)", data, **way) for way in ways]
    for other in models[1:]:
        assert_same(models[0], other)


def test_every_way_to_state_a_matrix_gives_one_posterior(data):
    labelled = pd.DataFrame(BINARY, ["no", "yes"], ["no", "yes"])
    ways = [
        BINARY,
        np.array(BINARY),
        labelled.iloc[::-1],
        {"sensitivity": 0.75, "specificity": 0.9},
    ]
    models = [mlfa.measurement_error("y ~ d", data, misclassification={"d": x}) for x in ways]
    for other in models[1:]:
        assert_same(models[0], other)
    counted = mlfa.measurement_error("y ~ d", data, validation={"d": [[45, 5], [10, 30]]})
    priors = {"sensitivity": "beta(31, 11)", "specificity": "beta(46, 6)"}
    assert_same(counted, mlfa.measurement_error("y ~ d", data, misclassification={"d": priors}))


def test_a_matrix_follows_the_declared_order(data):
    data["d"] = pd.Categorical(data["d"], ["yes", "no"])
    model = mlfa.measurement_error("y ~ d", data, misclassification={"d": BINARY})
    table = mlfa.parameters(model)
    assert "y ~ d[no]" in table.index
    assert table.loc["d ~observed no|yes", "value"] == BINARY[0][1]


def test_perfect_measurement_is_no_error(data):
    plain = mlfa.measurement_error("y ~ x + z + (1 | g)", data)
    stated = {"reliability": {"x": 1, "y": 1.0}, "error_cov": {"z": 0}}
    assert_same(plain, mlfa.measurement_error("y ~ x + z + (1 | g)", data, **stated))


def test_equation_five():
    """The manual's example: reliabilities of 0.7 and a correlation of 0.8 need over 0.33."""
    normals = np.random.default_rng(0).normal(size=(500, 3))
    normals -= normals.mean(axis=0)
    normals = normals @ np.linalg.inv(np.linalg.cholesky(np.cov(normals.T))).T
    data = pd.DataFrame(normals, columns=["y", *TESTS])
    data["literacy"] = 0.8 * data["maths"] + 0.6 * data["literacy"]

    def build(correlation):
        reliability = dict.fromkeys(TESTS, 0.7)
        return mlfa.measurement_error(
            "y ~ maths + literacy", data, reliability=reliability, error_corr=correlation
        )

    for correlation in (None, 0.33):
        with pytest.raises(mlfa.ModelError, match=r"must lie between 0\.33 and 1\.00"):
            build(correlation)
    assert "maths ~~ literacy" in mlfa.parameters(build(0.34)).index
    with pytest.raises(mlfa.ModelError, match=r"reliability between 0\.80 and 1"):
        build(0.0)


def test_errors_must_fit_beside_the_other_predictors_the_clusters_and_the_response(data):
    noise = np.random.default_rng(1).normal(0, 0.3, len(data))
    for column, formula, given in [
        (data["z"], "y ~ q + z", "given 'z', they"),
        (data["g"] / 7, "y ~ q + (1 | g)", "given the clusters"),
        (data["y"], "y ~ q", "'q', 'y' no valid"),
    ]:
        with pytest.raises(mlfa.ModelError, match=f"{given}.*reliability between 0.9"):
            mlfa.measurement_error(formula, data.assign(q=column + noise), reliability={"q": 0.6})
    limit = data["y"].corr(data["y"] + noise) ** 2
    with pytest.warns(mlfa.DataWarning, match="may be sampling error"):
        mlfa.measurement_error(
            "y ~ q", data.assign(q=data["y"] + noise), reliability={"q": limit - 0.003}
        )


def test_selection_on_a_measurement_is_no_contradiction():
    data = mlfa.simulate("t =~ 1*x; x ~~ 0.43*x; y + z ~ 0.5*t", 2000, random_seed=0)
    for name in ("y", "z"):
        selected = data.assign(**{name: data[name].where(data["x"] > 0.5)})
        assert (
            "y ~ x"
            in mlfa.measurement_error("y ~ x + z", selected, reliability={"x": 0.7}).coords[
                "regression"
            ]
        )
    actual = likeliest_covariance(selected[["x", "z"]].to_numpy())
    slope = selected.dropna().cov().loc["z", "x"] / selected.dropna()["x"].var()
    assert actual[0] == pytest.approx(data["x"].var(ddof=0) * np.array([1, slope]), rel=5e-3)


def test_a_gap_leaves_the_other_predictors_equations_as_they_were(data):
    data = data.assign(a=data["passed"], q=data["h"] ** 2, v=np.sin(data["g"]))
    gaps = {
        x: data[x].where(data["h"] > 0 if x == "q" else data.index > 0) for x in ("a", "z", "q")
    }
    formula = "y ~ x + a * sex + z + I(z^2) + z:a + v + q + (1 | g) + (1 | h)"
    whole, holed = (
        mlfa.parameters(mlfa.measurement_error(formula, frame, error_cov={"x": 0.2, "v": 0.05}))
        for frame in (data, data.assign(**gaps))
    )
    assert {*holed.query("lhs == 'x'").index} >= {
        *whole.query("lhs == rhs == 'x' or lhs == 'x' and op == '~'").index
    }
    assert {"v ~ q @g", "v ~~ v @h"} <= {*whole.index} & {*holed.index}


def test_a_cluster_mean_beside_its_members_is_refused(data):
    data["mean"] = data.groupby("g")["x"].transform("mean").round(3)
    options = {"data": data.assign(own=data["x"] - data["mean"]), "reliability": {"mean": 0.8}}
    with pytest.raises(mlfa.UnsupportedError, match="'mean' is the cluster mean of 'x'"):
        mlfa.measurement_error("y ~ x + mean + (1 | g)", **options)
    assert (
        "y ~ mean"
        in mlfa.measurement_error("y ~ own + mean + (1 | g)", **options).coords["regression"]
    )


def two(**options):
    return {"reliability": {"x": 0.8, "t": 0.8}} | options


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"reliability": {"x": x}}, r"in \(0, 1\]") for x in (0, -1, 1.1, np.nan, True, "0.8")],
        ({"reliability": 0.8}, "must be a mapping"),
        ({"reliability": {"xx": 0.8}}, "Did you mean 'x'"),
        ({"reliability": {"x": "normal(80, 5)"}}, "between 0 and 1"),
        ({"reliability": {"x": "beta(1, 500)"}}, "reliability between"),
        ({"reliability": {"k": 0.8}}, "holds categories"),
        ({"reliability": {"x": {"boy": 0.8}}}, "error_by="),
        ({"reliability": {"x": {"boy": 0.8}}, "error_by": "sex"}, "'boy', 'girl'"),
        ({"reliability": {"x": 0.8}, "error_by": "sex"}, "no effect"),
        ({"reliability": {"x": {"no": 0.8, "yes": 0.9}}, "error_by": "d"}, "'d' says how large"),
        ({"error_cov": {"x": -1}}, "from 0 up"),
        ({"error_cov": {"x": 9}}, r"is 9, .* between 0 and 1\.\d"),
        (
            {"error_cov": {"x": 9}, "replicates": {"x": ["x", "x2"]}},
            r"is 9, .* between 0 and 2\.\d",
        ),
        ({"error_cov": {"x": {"boy": 0.01, "girl": 2.6}}, "error_by": "sex"}, "category 'girl'"),
        ({"error_cov": {"x": "z"}}, r"negative in \d+ rows"),
        ({"error_cov": {"x": "x2"}}, r"missing in 80 rows"),
        ({"error_cov": np.eye(2)}, "labelled by column"),
        ({"error_cov": pd.DataFrame([[1, 0], [0.1, 1]], list("xt"), list("xt"))}, "symmetric"),
        ({"error_cov": {"x": 0.1, "t": 0.4, ("x", "t"): 0.3}}, r"between -0\.2 and 0\.2"),
        ({"error_cov": {"x": 0.1, ("x", "t"): 0.01}}, "'t' needs a reliability"),
        (two(error_cov={"x": 0.1}), "stated twice"),
        (two(error_corr=1.0), "between -1 and 1"),
        (two(error_cov={"z": 0.1}, error_corr=-0.6), r"between -0\.5 and 1"),
        (two(error_cov={"w": 0.1}, error_corr=0.2), "different levels"),
        (two(error_cov={"y": 0.1}, error_corr={("x", "y"): 0.2}), "response's error"),
        ({"reliability": {"x": 0.8}, "error_corr": 0.2}, "needs two predictors"),
        ({"misclassification": {"c": [[0.9, 0.2], [0.3, 0.7]]}}, r"'0' sums to 1\.1"),
        ({"misclassification": {"c": np.transpose(BINARY)}}, "transpose"),
        ({"misclassification": {"c": THREE}}, "2 x 2"),
        ({"misclassification": {"c": [[1.1, -0.1], [0, 1]]}}, "between 0 and 1"),
        ({"misclassification": {"c": [[0.5, 0.5], [0.5, 0.5]]}}, "cannot tell"),
        ({"misclassification": {"c": [[0.98, 0.02], [0.8, 0.2]]}}, r"between 0\.02 and 0\.2\b"),
        ({"validation": {"c": [[980, 20], [800, 200]]}}, "observed prevalence"),
        (
            {"misclassification": {"k": [[0.5, 0.5, 0], [0.1, 0.8, 0.1], [0, 0.5, 0.5]]}},
            "prevalence",
        ),
        ({"misclassification": {"c": {"sensitivity": 0.9}}}, "'specificity'"),
        ({"misclassification": {"c": {"sensitivity": 90, "specificity": 1}}}, "at most 1"),
        ({"misclassification": {"c": [[45, 5], [10, 30]]}}, "validation="),
        ({"misclassification": {"y": BINARY}}, "is the response"),
        ({"validation": {"c": BINARY}}, "not counts"),
        ({"validation": {"c": [[5, 1], [0, 0]]}}, "has nobody"),
        ({"replicates": {"x": ["x"]}}, "at least two"),
        ({"replicates": {"x": ["x", "z"]}}, "used again"),
        ({"replicates": {"x": ["x", "x2"]}, "reliability": {"x": 1}}, "must be above 0"),
        ({"levels": {"x": "g"}}, "different values inside the clusters"),
        ({"levels": {"w": "within"}}, "constant inside every cluster"),
        ({"family": "poisson"}, "counts"),
        ({"family": "ordinal"}, "must hold whole numbers"),
        ({"link": "logit"}, "link= belongs to"),
        ({"true_values": "manual"}, "'conditional', 'independent'"),
        ({"priors": {"y ~ q": "normal(0, 1)"}}, "matches nothing"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.measurement_error("y ~ x + t + z + c + k + w + (1 | g)", data, **options)


def test_a_discrete_response_has_no_error(data):
    with pytest.raises(mlfa.UnsupportedError, match="Only a Gaussian"):
        mlfa.measurement_error("count ~ x", data, family="poisson", reliability={"count": 0.9})


def test_the_dtype_decides_an_unstated_family(data):
    assert not mlfa.parameters(mlfa.measurement_error("d ~ x", data)).loc["d ~~ d", "free"]
    with pytest.warns(mlfa.DataWarning, match=r"family=.*'bernoulli'"):
        mlfa.measurement_error("passed ~ x", data)
    stated = mlfa.measurement_error("passed ~ x", data, family="gaussian")
    assert mlfa.parameters(stated).loc["passed ~~ passed", "free"]


def build(data, formula="y ~ x + c + w + (1 | g)"):
    errors = {"reliability": {"x": 0.8}, "misclassification": {"c": BINARY}}
    return mlfa.measurement_error(formula, data, **errors)


def test_order_labels_and_dtypes_change_nothing(data):
    before, model = data.copy(deep=True), build(data)
    pd.testing.assert_frame_equal(data, before)
    labels = pd.Categorical([f"s{k:02}" for k in data["g"]], [f"s{k:02}" for k in range(30)])
    for other in (
        data.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) % 7),
        data.assign(g=labels),
        data.assign(g=data["g"] / 2, c=data["c"].astype("boolean")),
        data.convert_dtypes(dtype_backend="pyarrow"),
    ):
        assert_same(model, build(other))
    with pytest.warns(mlfa.DataWarning, match="taken as one value for all its rows"):
        assert_same(model, build(data.assign(w=data["w"].where(~data["g"].duplicated()))))


def test_any_name_will_do(data):
    data = data.rename(columns={"y": "chain", "z": "a/b 'é'", "g": "draw"})
    for marginalize in (True, False):
        model = mlfa.measurement_error(
            "chain ~ `a/b 'é'` + (1 | draw)",
            data,
            reliability={"a/b 'é'": 0.9},
            marginalize=marginalize,
        )
        assert "chain ~ a/b 'é'" in model.coords["regression"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": lambda d: d["g"].where(d.index > 2)}, "missing in 3 rows"),
        ({"g": lambda d: d.index}, "different in every row"),
        ({"x": 1.0}, "'x'"),
        ({"x": np.nan}, "'x' is empty"),
        ({"x": lambda d: d["x"].astype(str)}, "stored as text"),
        ({"x": lambda d: d["x"].where(d.index > 0, np.inf)}, "'x' is infinite"),
        ({"c": 1}, "'c' is constant"),
        ({"w": 2.0}, "'w' is constant"),
        ({"w": lambda d: 2 * d["x"]}, "'x', 'w'"),
        ({"y": lambda d: d["g"] / 2}, "'y' is constant inside every 'g'"),
    ],
)
def test_bad_columns(data, change, message):
    with pytest.raises(mlfa.DataError, match=message):
        build(data.assign(**change))


def test_a_stray_code_is_noticed(data):
    with pytest.warns(mlfa.DataWarning, match="'z' holds '-999'"):
        build(data.assign(z=data["z"].where(data.index > 0, -999)), "y ~ x + c + z")


def test_too_much_to_sum_over_is_refused(data):
    rng = np.random.default_rng(0)
    many = {f"q{k}": np.r_[np.nan, rng.integers(2, size=len(data) - 1)] for k in range(9)}
    with pytest.raises(mlfa.UnsupportedError, match="512 possible"):
        mlfa.measurement_error("y ~ " + " + ".join(many), data.assign(**many))
    names = ["x", "z", "hours", "v"]
    squares = " + ".join(f"I({name}^2)" for name in names)
    with ignoring(), pytest.raises(mlfa.UnsupportedError, match="At most 3"):
        mlfa.measurement_error(f"y ~ {squares}", data, reliability=dict.fromkeys(names, 0.9))


def test_the_reliabilities_of_appendix_b1():
    actual = mlfa.cluster_mean_reliability([20, 5, 20], 0.1, size=[np.inf, 30, 200])
    assert actual.round(2).tolist() == [0.69, 0.46, 0.72]
    assert list(mlfa.cluster_mean_reliability(pd.Series({"a": 3, "b": 9}), 0.2).index) == ["a", "b"]
    for wrong in ({"n": 0}, {"icc": 1.5}, {"size": 4}, {"reliability": 0}, {"n": "five"}):
        with pytest.raises(mlfa.ModelError, match="must"):
            mlfa.cluster_mean_reliability(**{"n": 5, "icc": 0.1} | wrong)


def test_a_cluster_means_reliability_is_its_squared_correlation_with_the_target():
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 0.1**0.5, 100_000)
    measured = centres[:, None] + rng.normal(0, 0.9**0.5, (100_000, 12))
    measured += rng.normal(0, (0.9 * 0.4 / 0.6) ** 0.5, measured.shape)
    for target, size in ((centres, np.inf), (measured.mean(axis=1), 12)):
        squared = np.corrcoef(target, measured[:, :5].mean(axis=1))[0, 1] ** 2
        actual = mlfa.cluster_mean_reliability(5, 0.1, size=size, reliability=0.6)
        assert actual == pytest.approx(squared, abs=0.01)
