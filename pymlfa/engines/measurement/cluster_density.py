"""The joint density of each outermost cluster's measurements and effects."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymlfa.engines.importance_sampling import add_by_cluster, summing_matrix
from pymlfa.engines.measurement.conditional import pieces
from pymlfa.engines.measurement.layout import NODES_AFTER_FITTING, Layout
from pymlfa.engines.measurement.surrogate import expand
from pymlfa.engines.measurement.tracing import COORDINATE
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.structure.regression.structure import Structure


class MeasurementClusterDensity:
    """A cluster's unknown true categories are importance-sampled too: they are drawn given its
    continuous effects, and the density is divided by the probability of that draw."""

    def __init__(self, structure: Structure, level: int, values: Reals) -> None:
        self.structure, self.shares = structure, StickBreaking(structure.table, structure.table)
        self.layout = Layout(structure, NODES_AFTER_FITTING)
        expand(self.layout, self.shares.to_working(values.mean(axis=0, keepdims=True))[0])
        self.codes, self.count = structure.codes(level), len(structure.first_rows(level))

    @cached_property
    def coordinates_by_cluster(self) -> sparse.csr_array:
        outermost = np.empty(self.layout.cluster_latents, dtype=int)
        for (kind, level, _), places in self.layout.places.items():
            if kind == COORDINATE and level:
                outermost[places] = self.codes[self.structure.first_rows(level)]
        return summing_matrix(outermost, self.count)

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        structure, levels = self.structure, range(1, self.structure.top + 1)
        drawn = [
            self.layout.draw_clusters(working, point, rng)
            for working, points in zip(self.shares.to_working(values), coordinates, strict=True)
            for point in points
        ]
        effects, of_clusters = (np.array(part) for part in zip(*drawn, strict=True))
        first_rows = np.concatenate([structure.first_rows(level) for level in levels])
        total = of_clusters @ summing_matrix(self.codes[first_rows], self.count)
        values = values.repeat(coordinates.shape[1], axis=0)
        for piece in pieces(structure, values, structure.effects_by_name(effects)):
            add_by_cluster(total, self.codes[piece.rows], piece.log_joint())
        return total

    def at_posterior_mean(self, values: Reals) -> tuple["MeasurementClusterDensity", Reals]:
        return self, values.mean(axis=0, keepdims=True)
