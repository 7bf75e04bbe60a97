"""Data that ship with the package."""

from importlib.resources import files

import pandas as pd


def holzinger_swineford() -> pd.DataFrame:
    """Return the mental ability scores of 301 pupils in two schools.

    The data are from Holzinger and Swineford (1939), *A study in factor analysis: the stability
    of a bifactor solution*, University of Chicago Press. This is the subset of nine tests, with
    the scaling, that the R package lavaan distributes as ``HolzingerSwineford1939``.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``sex``, ``ageyr``, ``agemo``, ``school`` and ``grade``, then the visual tests
        ``x1`` to ``x3``, the verbal tests ``x4`` to ``x6`` and the speeded tests ``x7`` to ``x9``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> mlfa.datasets.holzinger_swineford().shape
    (301, 15)
    """
    with files(__package__).joinpath("holzinger_swineford.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
