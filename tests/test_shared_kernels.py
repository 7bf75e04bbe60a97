"""The compiled functions that several engines share, each against NumPy or SciPy."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymlfa.kernels.linalg import cholesky
from pymlfa.kernels.parameters import densities
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.kernels.slice_sampling import slice_sampler
from pymlfa.spec.priors import FAMILIES


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_of_priors_has_its_own_density(name):
    arguments = (0.2, 1.5, 2.5)[: len(FAMILIES[name].arguments)]
    code, padded = densities.FAMILY_CODES.index(name), (*arguments, 0.0, 0.0)[:3]
    first, second = (densities.log_density.py_func(code, *padded, x)[0] for x in (0.3, 0.8))
    expected = FAMILIES[name].scipy(*arguments).logpdf([0.3, 0.8])
    assert second - first == pytest.approx(np.diff(expected).item())


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (densities.log_density, (len(densities.FAMILY_CODES), 1.0, 1.0, 1.0, 0.5)),
        (densities.constrain, (densities.CHOLESKY + 1, 0.0, 1.0, 0.5)),
    ],
)
def test_a_code_without_a_branch_is_an_error(function, arguments):
    with pytest.raises(NotImplementedError, match="no compiled"):
        numba.njit(lambda: function(*arguments))()


def test_a_slice_step_keeps_its_distribution():
    rng = np.random.default_rng(0)
    draw_step = slice_sampler(lambda step, x: -(x + step) - np.exp(-(x + step))).py_func
    starts = stats.gumbel_r.rvs(size=5000, random_state=rng)
    steps = np.array([draw_step(rng, 6.0, x) for x in starts])
    assert steps.std() > 0.5
    assert stats.kstest(starts + steps, stats.gumbel_r.cdf).pvalue > 1e-6


def test_cholesky_solves_a_system_in_each_lane():
    @numba.njit
    def solve(matrices, vectors):
        cholesky.cholesky_each(matrices, 1, 3)
        cholesky.solve_lower_each(matrices, 1, 3, vectors, 0, 0)
        cholesky.solve_upper_each(matrices, 1, 3, vectors, 0)

    rng = np.random.default_rng(0)
    matrices = stats.wishart(5, np.eye(3)).rvs((2, LANES), random_state=rng)
    vectors = rng.standard_normal((LANES, 3))
    solved = vectors.T.reshape(1, -1).copy()
    solve(np.tril(matrices).transpose(0, 2, 3, 1).reshape(2, -1).copy(), solved)
    expected = np.linalg.solve(matrices[1], vectors[..., None])[..., 0]
    np.testing.assert_allclose(solved.reshape(3, LANES).T, expected, rtol=1e-9)
