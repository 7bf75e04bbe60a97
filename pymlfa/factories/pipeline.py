"""The steps from a program and a frame to a model, shared by the latent variable factories."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymlfa.arguments import flag
from pymlfa.data.checks import check_clusters, check_columns, check_dependence
from pymlfa.data.classifications import read_clusters, read_groups
from pymlfa.data.columns import column, require_continuous
from pymlfa.data.dataset import read_dataset
from pymlfa.data.predictors import model_predictors
from pymlfa.data.variables import check_names, expand_predictors
from pymlfa.errors import DataError, ModelError, warn
from pymlfa.factories.arguments import FamilyChoice, stated_gaussian
from pymlfa.models.latent.build import build_model
from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.fixing import fix_values
from pymlfa.spec.limits import MAX_GROUPS
from pymlfa.spec.prior_choice import choose_priors
from pymlfa.spec.program import Program
from pymlfa.spec.table import WITHIN
from pymlfa.spec.validity import validate


def assemble(
    program: Program,
    frame: pd.DataFrame,
    conventions: Conventions,
    *,
    cluster: str | None,
    group: str | None,
    family: FamilyChoice,
    priors: Mapping[str, str] | None,
    fixed: Mapping[str, float] | None,
    marginalize: bool,
    options: Mapping[str, Any],
) -> pm.Model:
    marginalize = flag(marginalize, "marginalize")
    groups = None if group is None else read_groups(frame, group)
    if groups is not None and groups.size > MAX_GROUPS:
        raise DataError(
            f"{group!r} has {groups.size:,} groups; the limit is {MAX_GROUPS}. For that many, "
            "use cluster= and a two-level model."
        )
    clusters = None if cluster is None else read_clusters(frame, cluster, groups)
    table = build_table(
        program,
        conventions,
        groups=("",) if groups is None else [str(label) for label in groups.labels],
        levels=(WITHIN,) if cluster is None else (WITHIN, cluster),
    )
    check_names(program, table, frame)
    responses = list(dict.fromkeys(x for block in table.blocks for x in table.responses(block)))
    gaussian = stated_gaussian(family, responses)
    for name in responses:
        if name in (cluster, group):
            raise ModelError(f"{name!r} labels the clusters or groups, and cannot be a response.")
        require_continuous(column(frame, name), gaussian)
    table, sources = expand_predictors(table, program, frame)
    data = read_dataset(frame, table, sources, clusters, groups)
    check_columns(data, table, gaussian)
    check_clusters(data, table)
    table = validate(fix_values(model_predictors(table, data), fixed))
    check_dependence(data, table)
    table = choose_priors(table, priors, program.notices)
    for notice in dict.fromkeys(program.notices):
        warn(notice)
    return build_model(table, data, marginalize, options)
