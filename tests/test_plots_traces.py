"""The trace plot shows the chains themselves, the worst first."""

import numpy as np
import pytest

import pymlfa as mlfa


def test_plot_trace_starts_with_the_parameter_that_mixed_worst(three_factor_fit):
    fit = three_factor_fit.copy(deep=True)
    intercepts = fit["posterior"]["intercepts"]
    intercepts.values[0, :, 4] += 1
    panel = mlfa.plot_trace(fit, most=2).axes[0]
    assert "x5 ~1" in panel.get_title("left")
    np.testing.assert_array_equal([x.get_ydata() for x in panel.lines[:4]], intercepts[..., 4])


def test_an_unknown_parameter_gets_a_suggestion(three_factor_fit):
    with pytest.raises(mlfa.ModelError, match="visual =~ x2"):
        mlfa.plot_trace(three_factor_fit, "visual=~x2")
