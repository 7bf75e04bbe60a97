"""A small, healthy model for each way in which chains are run."""

import pymlfa as mlfa

_VERBAL = "verbal =~ x4 + x5 + x6"


def _pupils():
    return mlfa.datasets.holzinger_swineford()


def _with_categories():
    data = _pupils().head(120)
    return mlfa.measurement_error(
        "x4 ~ girl",
        data.assign(girl=data["sex"] - 1),
        misclassification={"girl": [[0.95, 0.05], [0.05, 0.95]]},
        marginalize=False,
    )


def _with_latent_responses():
    data = _pupils()
    data["x5"] = data["x5"].clip(3, 6).round()
    return mlfa.cfa(_VERBAL, data, family={"x5": "ordinal"})


ROUTES = {
    "kernel": lambda: mlfa.cfa(_VERBAL, _pupils()),
    "data augmentation": _with_latent_responses,
    "compound": lambda: mlfa.mixed_response(
        _pupils().head(60)[["x1", "x4", "sex"]], family={"sex": "bernoulli"}
    ),
    "graph": lambda: mlfa.sem("x4 ~ x1 + x2", _pupils(), marginalize=False),
    "graph with discrete variables": _with_categories,
}
