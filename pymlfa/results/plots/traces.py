"""Plot the chains of the parameters that mix worst."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymlfa.arguments import Names, count, names
from pymlfa.errors import ModelError, suggestion
from pymlfa.results.mixing import mixing, tail_ess
from pymlfa.results.plots.canvas import COLOURS, panels, shortened
from pymlfa.results.posterior import Posterior
from pymlfa.structure.posterior_variables import derived_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINS = 30


def plot_trace(fit: xr.DataTree, parameters: Names | None = None, *, most: int = 6) -> "Figure":
    """Plot each chain's draws in order, beside their histograms, with the worst mixing first.

    Chains that have mixed lie on top of each other and show no drift. A black tick marks a draw
    that diverged.

    Parameters
    ----------
    fit : xarray.DataTree
    parameters : str or list of str, optional
        Names as in `summary`, or labels. The default is the free parameters with the least
        effective sample size, in the bulk or the tails.
    most : int, default 6
        How many parameters to show, unless they are named.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", mlfa.datasets.holzinger_swineford())
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> len(mlfa.plot_trace(fit, most=3).axes)
    6
    """
    posterior, wanted = Posterior.of(fit), names(parameters, "parameters")
    table = posterior.table
    draws = np.concatenate([posterior.by_chain, derived_draws(table, posterior.by_chain)], axis=-1)
    every = [*table.names, *(definition.name for definition in table.definitions)]
    known = table.labels | {name: position for position, name in enumerate(every)}
    for name in wanted:
        if name not in known:
            raise ModelError(f"The model has no parameter {name!r}.{suggestion(name, known)}")
    chosen = [known[x] for x in wanted] or [rows[0] for rows in table.parameters.values()]
    bulk, r_hat = mixing(draws[..., chosen])
    ess = np.minimum(bulk, tail_ess(draws[..., chosen]))
    # A parameter that never moved has no ESS, and is the worst of all.
    order = np.argsort(np.nan_to_num(ess), kind="stable")[: len(wanted) or count(most, "most")]
    figure, axes = panels(2 * len(order), (9, 0.4 + 1.45 * len(order)), 2, width_ratios=[4, 1])
    statistics = fit["sample_stats"].dataset if "sample_stats" in fit else xr.Dataset()
    diverged = np.nonzero(np.asarray(statistics.get("diverging", [[False]])))[1]
    for k, trace, histogram in zip(order, axes[::2], axes[1::2], strict=True):
        chains = draws[..., chosen[k]]
        edges = np.histogram_bin_edges(chains[np.isfinite(chains)], _BINS)
        for number, chain in enumerate(chains):
            colour = COLOURS[number % len(COLOURS)]
            trace.plot(chain, color=colour, linewidth=0.5, alpha=0.8)
            counts = np.histogram(chain[np.isfinite(chain)], edges)[0]
            histogram.stairs(counts, edges, orientation="horizontal", color=colour)
        trace.plot(diverged, 0 * diverged, "k|", transform=trace.get_xaxis_transform())
        diagnostics = f"   ESS {ess[k]:,.0f}, R-hat {r_hat[k]:.3f}" * bool(np.isfinite(ess[k]))
        trace.set_title(shortened(every[chosen[k]]) + diagnostics, loc="left", fontsize=10)
        trace.margins(x=0)
        histogram.sharey(trace)
        histogram.set_axis_off()
    axes[-2].set_xlabel("Draw")
    return figure
