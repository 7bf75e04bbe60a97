"""A survey of any size with 14 mixed variables, each missing in 15% of its units."""

import numpy as np
import pandas as pd

_CLUSTER_SIZE, _MISSING = 20, 0.15


def mixed_survey(rows: int) -> pd.DataFrame:
    """Five numbers, three binary, three ordinal and one nominal response, and two of the school."""
    rng, school = np.random.default_rng(0), np.arange(rows) // _CLUSTER_SIZE

    def correlated(count: int, loading: float) -> np.ndarray:
        common = loading * rng.normal(size=(count, 1)) * np.linspace(0.6, 1.2, 15)
        return common + np.sqrt(1 - loading**2) * rng.normal(size=(count, 15))

    above = correlated(school[-1] + 1, 0.6)
    z = correlated(rows, 0.55) + 0.4 * above[school]
    columns = {f"x{k}": z[:, k] for k in range(5)}
    columns |= {f"b{k}": 1.0 * (z[:, 5 + k] > cut) for k, cut in enumerate([0, 0.5, 1])}
    for k in range(3):
        codes = np.searchsorted([-1, -0.3, 0.4, 1.2], z[:, 8 + k])
        columns[f"o{k}"] = pd.Categorical.from_codes(codes, list("abcde"), ordered=True)
    winner = np.argmax(np.c_[z[:, 11:13], np.zeros(rows)], axis=1)
    data = pd.DataFrame(columns | {"n": pd.Categorical.from_codes(winner, list("abc"))})
    schools = pd.DataFrame({"w": above[:, 13], "v": 1.0 * (above[:, 14] > 0)})
    data, schools = (frame.mask(rng.random(frame.shape) < _MISSING) for frame in (data, schools))
    return data.assign(school=school).join(schools, on="school")
