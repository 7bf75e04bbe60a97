"""Save small fits of what the current format adds. Run it when the format is raised:

python -m tests.reference.make_saved_fit

`build` has the models of the stored fits from format 3 on, so that tests can build them again.
"""

import warnings
from pathlib import Path

import pandas as pd

import pymlfa as mlfa
from pymlfa.results.schema import FORMAT_VERSION
from tests import measurement_zoo
from tests.factories import FACTORIES

_CROSSED = """
    level: 1
      f =~ y1 + c(a, a)*y2 + prior("normal(1, 1)")*y3 + grade
      f ~ c(s1, s2)*sex + rv("slope")*age
      y3 ~ f:age
    level: school
      g =~ y1 + c(a, a)*y2 + y3 + grade
      slope ~~ g
    level: neighbourhood
      y1 ~~ y1
    gap := s1 - s2
"""
_UNKNOWN_CATEGORIES = """
    level: 1
      f =~ y_gaps + x + x2
      f ~ c + k
    level: 2
      x ~~ x
"""
_FOUR = ["x", "x2", "x3", "y"]
_TWO_FACTORS = "f =~ x + x2 + x3; h =~ y + y2 + y_gaps"


def build(name, data):
    """Return the model of the stored fit with this name."""
    match name:
        case "format_3":
            family = {"y1": "poisson", "y2": "negative_binomial"}
            options = {"cluster": ["school", "neighbourhood"], "group": "region", "offset": "days"}
            return mlfa.sem(_CROSSED, data, family=family, **options)
        case "mixed_format_3":
            responses = ["region", "grade", "y1", "days"]
            return mlfa.mixed_response(
                data, responses=responses, cluster="school", random={"y1": "y2"}
            )
        case "measurement_format_3":
            case = measurement_zoo.CASES["correlated"]
            return mlfa.measurement_error(case.formula, data, **case.options)
        case "format_4":
            options = {"cluster": "g", "group": "e", "family": {"x2": "student_t"}}
            return mlfa.sem(_UNKNOWN_CATEGORIES, data, **options, **measurement_zoo.C)
        case "measurement_format_4":
            rates = {"boy": measurement_zoo.BINARY, "girl": [[0.8, 0.2], [0.1, 0.9]]}
            return mlfa.measurement_error(
                "wins ~ x + c + (1 | g)",
                data.assign(wins=data["wins"].clip(3, 5)),
                family="ordinal",
                group="e",
                misclassification={"c": rates},
                error_by="sex",
                **measurement_zoo.X,
            )
        case "efa_format_4":
            items = {"items": [*_FOUR, "wins", "passed"], "ordered": ["wins", "passed"]}
            data = data.assign(wins=data["wins"].clip(3, 5))
            return mlfa.efa(data, factors=2, cluster="g", between_factors=0, **items)
        case "priors_format_4":
            priors = {"loadings": "normal(estimated, estimated)", "lv.covariances": "lkj(3)"}
            return mlfa.cfa(_TWO_FACTORS, data, group="sex", wiggle="intercepts", priors=priors)
        case "products_format_4":
            return mlfa.sem("f =~ x + x2 + x3; y ~ f + t + f:t + f:f:z", data)
        case "dynamic_format_4":
            text = 'level: 1\n y ~ rv("a")*lag(y) + lag(x, 2); x ~ lag(x)\n level: 2\n y ~~ x'
            at = data.groupby("g").cumcount()
            timed = data.assign(at=pd.Timestamp(0) + pd.to_timedelta(at + at // 3, "h"))
            return mlfa.sem(text, timed, cluster="g", time="at", time_step="1h", breaks="3h")
        case "configural_format_4":
            return mlfa.cfa("f =~ x + x2 + x3", data, group="sex")
    return FACTORIES[name.removesuffix("_format_3")].build(data)


def save_imputations(path):
    """Save an imputation model's fit with a column of every kind, and the frames that it gives."""
    data = measurement_zoo.survey(rows=96)[["g", "x", "y", "wins", "passed", "sex", "c"]].copy()
    data["size"] = (data["g"].astype("category").cat.codes % 5 + 0.5).mask(data.index % 3 > 0)
    data["x"] = data["x"].where(data["passed"] == 1)
    data = data.assign(
        **{x: data[x].mask(data.index % (k + 7) == 0) for k, x in enumerate(data.columns[1:-1])}
    )
    options = {"cluster": "g", "derived": {"both": "y + wins"}, "asked_if": {"x": {"passed": 1}}}
    imputations = mlfa.multiple_imputation(data, 2, draws=3, chains=2, random_seed=0, **options)
    mlfa.save(imputations.fit, path)
    imputations.to_long().to_csv(path.with_suffix(".csv"), float_format="%.6g", lineterminator="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlfa.PymlfaWarning)
    for kind in ("", "measurement_", "efa_", "priors_", "configural_", "products_", "dynamic_"):
        name = f"{kind}format_{FORMAT_VERSION}"
        path = Path(__file__).with_name(f"{name}.nc")
        # A stored fit is never written again: later versions must open it as it is.
        if not path.exists():
            model = build(name, measurement_zoo.survey(rows=96))
            fit = mlfa.sample(model, draws=10, chains=2, random_seed=0)
            mlfa.save(fit, path)
            table = mlfa.summary(fit, standardized=True)
            table[["free", "mean", "sd"]].to_csv(path.with_suffix(".csv"))
    if not (path := Path(__file__).parent / f"imputation/format_{FORMAT_VERSION}.nc").exists():
        save_imputations(path)
