"""An independent oracle for the general engine, and that engine's density in comparable terms.

`BruteForce` reads only the public parameter table, `parameters(model)` with every `value` filled
in. Given the effects of its enclosing clusters, a row's or a cluster's likelihood is

    sum over the true categories c of p(c) p(observed categories | c) p(other columns | c).

Given c its variables are v = a + B v + e, one dense normal. That is conditioned on the Gaussian
columns exactly, and the other responses' linear predictors are summed over a grid.

Effects are keyed by level and name. They have their means in them, and a true category is its
dummies, such as `k[b]`.
"""

import functools
import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymlfa.engines.general.copies import Units
from pymlfa.engines.general.layout import Layout
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.general.tracing import Entry
from pymlfa.kernels.general.posterior import joint_and_gradients
from pymlfa.parameterization.stick_breaking import StickBreaking
from tests.stacked import cell_log_density

LOG_ROOT = np.log(2 * np.pi) / 2


def label(value):
    return value if isinstance(value, str) else str(int(value))


@functools.cache
def ball(dimensions, step, radius):
    """Return the points of a square grid that lie within a radius of 0."""
    axis = np.arange(-radius, radius + step / 2, step)
    points = np.array(list(itertools.product(axis, repeat=dimensions)))
    return points[(points**2).sum(axis=1) <= radius**2]


def normal_log_density(gap, covariance):
    """Return the log density on the subspace that the covariance spans, which must hold `gap`."""
    sizes, axes = np.linalg.eigh(covariance)
    kept, along = sizes > 1e-10, gap @ axes
    np.testing.assert_allclose(along[~kept], 0, atol=1e-7)
    return -(along[kept] ** 2 / sizes[kept] + np.log(2 * np.pi * sizes[kept])).sum() / 2


class Mixture(NamedTuple):
    """A row's unknowns given its data. Each component is a point of the grid under one state."""

    log_weights: np.ndarray
    means: dict
    """For each variable and each dummy of a true category, its mean in each component."""
    variances: dict

    @property
    def log_density(self):
        return np.logaddexp.reduce(self.log_weights)

    def moments(self, name):
        weights = np.exp(self.log_weights - self.log_density)
        mean = weights @ self.means[name]
        return mean, weights @ (self.variances[name] + (self.means[name] - mean) ** 2)


@dataclass
class BruteForce:
    table: pd.DataFrame
    discrete: dict
    """The families of the responses that are not Gaussian."""
    group: str | None = None
    categories: dict = field(default_factory=dict)
    """The categories of each unknown predictor, misclassified response and modelled `error_by`."""
    error_by: str = ""
    error_variances: dict = field(default_factory=dict)
    formula: bool = False
    """Whether cluster effects are a formula's, which pass on to what their variable explains."""

    @functools.cached_property
    def _records(self):
        return {key: list(rows.itertuples()) for key, rows in self.table.groupby("group")}

    def _rows(self, row):
        return self._records[row[self.group] if self.group else next(iter(self._records))]

    def _homes(self, row):
        """Return the finest level at which each variable has a variance."""
        levels = list(self.table["level"].unique())
        variances = (x for x in self._rows(row) if x.op == "~~" and x.lhs == x.rhs)
        return {x.lhs: x.level for x in sorted(variances, key=lambda x: -levels.index(x.level))}

    def _term(self, name, true):
        if name in true:
            return true[name]
        column, category = name.rstrip("]").split("[")
        return float(label(true[column]) == category)

    def _normal(self, level, true, effects, homes):
        """Return a unit's variables, their mean and their covariance, without families' noise."""
        rows = [x for x in self._rows(true) if x.op in ("=~", "~", "~1", "~~")]
        names = [x.lhs for x in rows if x.level == level and x.op == "~~" and x.lhs == x.rhs]
        at, size = {name: k for k, name in enumerate(names)}, len(names)
        (paths, psi), (shifts, above) = np.zeros((2, size, size)), np.zeros((2, size))
        for (_, name), value in effects.items():
            if name in at and homes[name] == level and (name in true or name.startswith("logit(")):
                (shifts if self.formula else above)[at[name]] += value
        for x in rows:
            if x.op == "~~":
                family = self.discrete.get(x.lhs)
                is_noise = x.lhs == x.rhs and homes[x.lhs] == level and family
                if x.level == level and not (is_noise and family.link != "log"):
                    psi[at[x.lhs], at[x.rhs]] = psi[at[x.rhs], at[x.lhs]] = x.value
                continue
            cause, effect = (x.lhs, x.rhs) if x.op == "=~" else (x.rhs, x.lhs)
            factors = cause.split(":") if cause else []
            latent = [name for name in factors if (x.level, name) in effects or name in at]
            latent = [name for name in latent if name in homes]
            # A cluster level's path that varies acts on each row apart.
            varies_above = x.level != "within" and bool(x.random or (latent and len(factors) > 1))
            if level != ("within" if varies_above else x.level):
                continue
            value = x.value
            if x.random:
                parts = (part for (_, name), part in effects.items() if name == x.random)
                value = sum(parts, x.value if self.formula else 0.0)
            value *= np.prod([self._term(name, true) for name in factors if name not in latent])
            if varies_above:
                above[at[effect]] += value * effects[x.level, latent[0]]
            elif latent:
                paths[at[effect], at[latent[0]]] += value
            else:
                shifts[at[effect]] += value
        total = np.linalg.inv(np.eye(size) - paths)
        return names, total @ shifts + above, total @ psi @ total.T

    def _states(self, level, row, effects, homes):
        """Yield the row with each set of true categories, and the log probability that they show
        as the observed ones. A missing `error_by` is summed over."""
        if level == "within" and self.error_by and pd.isna(row[self.error_by]):
            for category in self.categories[self.error_by]:
                yield from self._states(level, row | {self.error_by: category}, effects, homes)
            return
        values = {(x.lhs, x.rhs): x.value for x in self._rows(row) if x.op == "~observed"}
        by = row.get(self.error_by)
        suffix = "" if pd.isna(by) else f" if {self.error_by}[{label(by)}]"
        choices = {}
        for name, categories in self.categories.items():
            home = homes.get(name) or homes[f"logit({name}[{label(categories[1])}])"]
            given = [x for x in categories if effects.get((home, f"{name}[{label(x)}]"), 0) > 0.5]
            choices[name] = [(x, 1.0) for x in given or categories]
            if home != level:
                choices[name] = choices[name] if given else [(row[name], 1.0)]
            elif not pd.isna(row[name]):
                keys = {x: f"{label(row[name])}|{label(x)}" for x in given or categories}
                choices[name] = [
                    (x, values.get((name, key + suffix), values.get((name, key), x == row[name])))
                    for x, key in keys.items()
                ]
        for chosen in itertools.product(*choices.values()):
            if rate := np.prod([rate for _, rate in chosen]):
                yield row | dict(zip(choices, (x for x, _ in chosen), strict=True)), np.log(rate)

    def _given_state(self, level, true, effects, homes):
        """Return log p(c) + log p(Gaussian columns | c), and the variables' normal given both."""
        names, mean, covariance = self._normal(level, true, effects, homes)
        log_density = 0.0
        for name, categories in self.categories.items():
            logits = [f"logit({name}[{label(x)}])" for x in categories[1:]]
            if homes.get(logits[0]) == level:
                odds = np.r_[0, [mean[names.index(logit)] for logit in logits]]
                log_density += odds[categories.index(true[name])] - np.logaddexp.reduce(odds)
        observed = [x for x in names if homes[x] == level and not pd.isna(true.get(x))]
        gaussian = [x for x in observed if x not in self.discrete]
        at = [names.index(x) for x in gaussian]
        errors = np.diag([self.error_variances.get(x, 0.0) for x in gaussian])
        marginal, gap = covariance[np.ix_(at, at)] + errors, [true[x] for x in gaussian] - mean[at]
        slopes = np.linalg.solve(marginal, covariance[at]).T
        log_density += normal_log_density(gap, marginal)
        others = [x for x in observed if x in self.discrete]
        return log_density, names, mean + slopes @ gap, covariance - slopes @ covariance[at], others

    def _cell(self, name, true, eta, homes):
        """Return the log probability of a response that is not Gaussian."""
        family = self.discrete[name]
        rows = [x for x in self._rows(true) if x.lhs == name]
        values = {x.op: x.value for x in rows if x.rhs in ("", name) and x.level == homes[name]}
        if family.family == "student_t":
            spread = np.sqrt(values["~~"]), values["~df"]
        elif family.link == "log":
            spread = values.get("~disp")
        else:
            spread = np.sqrt(values["~~"] / (1 if family.link == "probit" else np.pi**2 / 3)) or 1
        cuts = sorted(x.value for x in rows if x.op == "|") or [0.0]
        exposure = family.trials or family.offset or 1
        return cell_log_density(family, true[name], eta, true.get(exposure, exposure), cuts, spread)

    def row(self, row, effects):
        """Return the `Mixture` of a row, which maps the data's columns to its values."""
        homes = self._homes(row)
        parts = [
            self._components(true, log_rate, effects, homes)
            for true, log_rate in self._states("within", row, effects, homes)
        ]
        means, variances = (
            {name: np.concatenate([part[k][name] for part in parts]) for name in parts[0][k]}
            for k in (1, 2)
        )
        return Mixture(np.concatenate([part[0] for part in parts]), means, variances)

    def _components(self, true, log_rate, effects, homes):
        log_density, names, mean, covariance, cells = self._given_state(
            "within", true, effects, homes
        )
        at = [names.index(name) for name in cells]
        sizes, axes = np.linalg.eigh(covariance[np.ix_(at, at)])
        # The variables' regression on standard normals z that determine the linear predictors.
        root = covariance[:, at] @ axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
        dimensions = root.shape[1]

        def on_grid(centre, scale, step, radius):
            z = centre + ball(dimensions, step, radius) @ scale.T
            means = mean + z @ root.T
            logs = sum(self._cell(x, true, means[:, names.index(x)], homes) for x in cells)
            logs += np.linalg.slogdet(step * scale)[1] - (z**2 / 2 + LOG_ROOT).sum(axis=1)
            return z, means, logs

        centre, scale = np.zeros(dimensions), np.eye(dimensions)
        if any(self.discrete[name].family == "student_t" for name in cells):
            _, means, logs = on_grid(centre, scale, 0.03 * dimensions**2 or 1, 15)
        else:
            # A coarse grid finds where the finer one belongs.
            z, _, logs = on_grid(centre, scale, 0.6, 6)
            weights = special.softmax(logs)
            centre = weights @ z
            spread = (z - centre).T * weights @ (z - centre) + 0.02 * scale
            _, means, logs = on_grid(centre, np.linalg.cholesky(spread), 0.7, 7)
        ones = np.ones(len(logs))
        variances = np.outer(np.diag(covariance - root @ root.T), ones)
        dummies = {
            f"{name}[{label(x)}]": (true[name] == x) * ones
            for name, categories in self.categories.items()
            for x in categories
        }
        return (
            log_rate + log_density + logs,
            dict(zip(names, means.T, strict=True)) | dummies,
            dict(zip(names, variances, strict=True)) | dict.fromkeys(dummies, 0 * ones),
        )

    def cluster(self, level, row, effects):
        """Return the joint log density of a cluster's own columns and its effects.

        `effects` has those of the enclosing clusters too.
        """
        homes, parts = self._homes(row), []
        above = {key: value for key, value in effects.items() if key[0] != level}
        for true, log_rate in self._states(level, row, effects, homes):
            log_density, names, mean, covariance, cells = self._given_state(
                level, true, above, homes
            )
            gap = np.array([effects.get((level, x), m) for x, m in zip(names, mean, strict=True)])
            log_density += normal_log_density(gap - mean, covariance)
            log_density += sum(self._cell(x, true, effects[level, x], homes) for x in cells)
            parts.append(log_rate + log_density)
        return np.logaddexp.reduce(parts)


def expanded_layout(system, values, nodes=40):
    """Return the general engine's layout for the reported table, and these values on its scale."""
    table = system.table
    layout = Layout(system, StickBreaking(table, table), table, {}, nodes)
    working = np.array(layout.transform.to_working(values[None])[0])
    fit_pseudo_observations(layout, working)
    return layout, working


def kernel_log_density(layout, values, latents):
    """Return the kernel's log density of the data and the coordinates, with its constants."""
    constant = layout.system.response_constants.sum() - len(latents) * LOG_ROOT
    return layout.log_joint(values, latents)[0] + constant


def kernel_without_rows(layout, values, latents):
    """Return that with the rows' coordinates summed over a grid.

    Given the state of its cluster's categories, each row's sum can be taken on its own.
    """
    system, bounds = layout.system, layout.copies.owner_bounds
    summed_level = layout.copies.summed_level

    def by_state(point):
        shares = np.log(layout.place(values, point)[1]) if summed_level else np.zeros(1)
        return kernel_log_density(layout, values, point) + shares

    at_start = by_state(latents)
    changes = np.zeros(len(at_start))
    for pattern, rows in system.patterns[0]:
        plan = layout.plans[pattern]
        heavy = any(not system.table.discrete[x.name].log_concave for x in plan.responses)
        step, radius = (0.25, 25) if heavy else (0.5, 9) if len(plan.pivots) == 1 else (0.9, 6.3)
        for row in rows if plan.pivots else ():
            places = [layout.places[Entry(x, True)][row] for x in plan.pivots]
            points = np.tile(latents, (len(grid := ball(len(places), step, radius)), 1))
            points[:, places] = grid
            sums = np.logaddexp.reduce([by_state(x) for x in points]) + len(places) * np.log(step)
            cluster = system.codes(summed_level)[row]
            states = slice(*bounds[cluster : cluster + 2]) if summed_level else slice(1)
            changes[states] += (sums - at_start)[states]
    total = kernel_log_density(layout, values, latents)
    by_cluster = np.split(at_start - total + changes, bounds[1:-1])
    return total + sum(map(np.logaddexp.reduce, by_cluster))


def brute_force_at(oracle, rows, layout, values, latents):
    """Return the oracle's log density at the effects that the clusters' coordinates stand for,
    times the Jacobian of that linear map. `rows` are the data's records."""
    system, copies, vector = layout.system, layout.copies, layout.place(values, latents)[0]
    labels, bounds = system.table.levels, copies.owner_bounds

    def effects(vector, levels, row, owner):
        variables = (x for k in levels for x in layout.effects(k) if not x.part)
        return {
            (labels[x.level], x.name): vector[layout.positions(Entry(x, False), Units(row, owner))]
            for x in variables
        }

    # The last entry takes what no cluster's state affects.
    totals = np.zeros(bounds[-1] + 1)
    for level in range(system.top + 1):
        around = system.data.enclosing_levels(level)
        places = [layout.places[Entry(x, True)] for x in layout.sampled(level)] if level else []
        moved = [layout.place(values, latents + np.isin(range(len(latents)), x))[0] for x in places]
        for row, owner in zip(*copies.repeated(level, system.first_rows(level)), strict=True):
            state = owner if copies.has_owners(level) else -1
            above = effects(vector, around, row, owner)
            if not level:
                totals[state] += oracle.row(rows[row], above).log_density
                continue
            here = effects(vector, [level], row, owner)
            totals[state] += oracle.cluster(labels[level], rows[row], above | here)
            jacobian = np.reshape(
                [list(effects(x, [level], row, owner).values()) for x in moved], (-1, len(here))
            ) - list(here.values())
            used = np.abs(jacobian).max(axis=1) > 1e-9
            totals[state] += np.linalg.slogdet(jacobian[used] @ jacobian[used].T)[1] / 2
            # The coordinate of a variable that is known stays standard normal.
            coordinates = latents[[x[system.codes(level)[row]] for x in places]]
            totals[state] += stats.norm.logpdf(coordinates[~used]).sum()
    return totals[-1] + sum(map(np.logaddexp.reduce, np.split(totals, bounds[1:])[:-1]))


def assert_kernel_matches(oracle, rows, layout, values, rng):
    latents = rng.normal(size=layout.latents)
    expected = brute_force_at(oracle, rows, layout, values, latents)
    assert np.isfinite(expected)
    np.testing.assert_allclose(kernel_without_rows(layout, values, latents), expected, atol=2e-3)


def assert_gradient_matches_differences(layout, values, rng):
    # A variance may be near 0, so its step is relative.
    rows = zip(layout.working.rows, values, strict=True)
    sizes = [0.0 if row.fixed else min(value, 1) if row.is_variance else 1.0 for row, value in rows]
    point = np.r_[values, rng.normal(size=layout.latents)]

    def density(x):
        return joint_and_gradients(x[: len(values)], x[len(values) :], *layout.data)

    gradient = np.concatenate(density(point)[1:])
    for direction in rng.normal(size=(3, len(point))) * np.r_[sizes, np.ones(layout.latents)]:
        slope = (density(point + 1e-6 * direction)[0] - density(point - 1e-6 * direction)[0]) / 2e-6
        np.testing.assert_allclose(gradient @ direction, slope, 1e-5, 1e-4, equal_nan=False)
