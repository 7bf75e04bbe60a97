"""Go from a frame to usable imputations in one call."""

import inspect
import math
from typing import Any

import pandas as pd

from pymlfa.arguments import Seed, count, generator
from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.factories.imputation_model import imputation_model
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.from_stored import complete_from_stored
from pymlfa.imputation.verdict import ess_for
from pymlfa.sampling.imputation_chains import (
    ChainSettings,
    checked_warm_up,
    sample_imputation_model,
)
from pymlfa.sampling.settings import checked_cores, checked_ess, deadline


def multiple_imputation(
    data: pd.DataFrame,
    m: int = 20,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    draws: int | None = None,
    tune: int | None = None,
    ess: float | None = None,
    chains: int = 4,
    cores: int | None = None,
    max_seconds: float | None = None,
    **options: Any,
) -> Imputations:
    """Impute a data set `m` times, sampling for as long as usable imputations take.

    Parameters
    ----------
    data : pandas.DataFrame
        Its observed cells, dtypes, categories and index come back unchanged.
    m : int, default 20
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
    draws, tune, ess, chains, cores, max_seconds
        As in `sample`. By default the chains run until the completed data's statistics have an
        effective sample size of 2 `m`, and at least 50. With `draws` alone they have that length.
    **options
        Those of `imputation_model`, such as `analysis`, `cluster`, `derived` and `bounds`.

    Returns
    -------
    Imputations
        Their ``verdict`` says whether they are usable, and how each column was imputed. Their
        ``fit`` can be saved, and gives other imputations through `impute`.

    Warns
    -----
    ConvergenceWarning
        If they are not usable. It names the columns at fault.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=1)
    >>> imputations = mlfa.multiple_imputation(
    ...     pupils, 5, cluster="classroom", random_seed=1, progressbar=False
    ... )
    >>> len(imputations), imputations.verdict.usable
    (5, True)
    """
    known = list(inspect.signature(imputation_model).parameters)
    if "delta" in options:
        raise ModelError("A delta comes afterwards: call impute(imputations.fit, m, delta=...).")
    if unknown := [name for name in options if name not in known]:
        hint = suggestion(unknown[0].replace("seed", "random_seed"), [*known, "random_seed"])
        raise ModelError(f"There is no option {listing(unknown)}.{hint}")
    m, chains, rng = count(m, "m"), count(chains, "chains"), generator(random_seed)
    ends_at, specification = deadline(max_seconds), imputation_model(data, **options).specification
    least = math.ceil(m / chains)
    settings = ChainSettings(
        draws=least if draws is None else count(draws, "draws", least),
        ess=checked_ess(ess) or (ess_for(m) if draws is None else None),
        deadline=ends_at,
        tune=checked_warm_up(tune, specification),
        chains=chains,
        cores=checked_cores(cores, chains),
        m=m,
        progressbar=bool(progressbar),
    )
    fit = sample_imputation_model(specification, settings, rng)
    return complete_from_stored(fit, m, specification.frame, None, rng)
