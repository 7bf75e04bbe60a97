"""Write a model's equations and priors as text, in the names of the user's variables.

A block is one level of one group. Each free parameter gets its label, or else a symbol such as
lambda3.
"""

import math
import re
from collections import Counter

from pymlfa.families.censored import Censored
from pymlfa.families.lognormal import Lognormal
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.files import unused
from pymlfa.spec.parser import lag_name
from pymlfa.spec.table import (
    AUXILIARY,
    MISCLASSIFICATION,
    THRESHOLD,
    UNITLESS,
    BlockKey,
    Row,
    Table,
)
from pymlfa.structure.overview import in_words

_LETTERS = {"=~": "lambda", "~": "beta", "~1": "alpha", "~~": "psi", THRESHOLD: "tau"}
_MOST_COVARIANCES = 15
_INVERSE_LINKS = {"log": "exp", "logit": "logistic", "probit": "Phi", "identity": ""}


class Equations:
    """The lines that state a table's model."""

    def __init__(self, table: Table) -> None:
        self.table, self.symbols = table, dict[str, str]()
        taken = {name for row in table.rows for name in (*row.variables, row.label)}
        counts: Counter[str] = Counter()
        for parameter, positions in table.parameters.items():
            row = table.rows[positions[0]]
            if row.label and not row.label.startswith("."):
                self.symbols[parameter] = row.label
                continue
            letter = _LETTERS.get(row.op, "theta")
            counts[letter] += 1
            self.symbols[parameter] = unused(f"{letter}{counts[letter]}", taken)

    def value(self, row: Row) -> str:
        """Write a row as its symbol, its number, or what a constraint makes it."""
        if row.parameter is not None:
            return self.symbols[row.parameter]
        if row.expression:
            return f"({row.expression})"
        terms = [f"{weight:.4g} {self.symbols[key]}" for key, weight in row.terms]
        parts = [f"{row.value:.4g}"] * (bool(row.value) or not terms) + terms
        return f"({' + '.join(parts)})" if terms else parts[0]

    def _variable(self, name: str, block: BlockKey) -> str:
        """Write a variable: starred for a discrete one's linear predictor, and with its level."""
        table = self.table
        is_modelled = (*block, name) in table.variance_rows and not table.is_latent(block, name)
        if not is_modelled:
            return name
        starred = self._starred(name)
        return (
            f"{starred}[{table.levels[block[1]]}]" if self._levels_of(name, block)[1:] else starred
        )

    def _starred(self, name: str) -> str:
        """Star a response whose equation is not for its recorded value."""
        is_recorded = not isinstance(self.table.discrete.get(name), Censored)
        return name if is_recorded and self.table.is_continuous(name) else f"{name}*"

    def _levels_of(self, name: str, block: BlockKey) -> list[int]:
        nodes = ((block[0], level, name) for level in range(len(self.table.levels)))
        return [
            x[1] for x in nodes if x in self.table.variance_rows and x not in self.table.latents
        ]

    def _term(self, row: Row) -> str:
        coefficient = row.random or self.value(row)
        if row.op == "~1":
            return coefficient
        # A regression's terms are whole variables, and not their parts at one level.
        causes = [x if self.table.regression else self._variable(x, row.block) for x in row.causes]
        causes = [lag_name(causes[0], row.lag)] if row.lag else causes
        causes.append(row.moderator)
        return " ".join(filter(None, [coefficient * (coefficient != "1"), *causes]))

    def _variance(self, row: Row) -> str:
        """Write a variance, with the terms by which its logarithm varies."""
        slopes = [
            self.table.rows[k] for k in self.table.log_variances.get((*row.block, row.lhs), ())
        ]
        if not slopes:
            return self.value(row)
        constant = "" if any(x.random for x in slopes) else f"{self.value(row)} "
        constant = "" if constant == "1 " else constant
        return f"{constant}exp({' + '.join(map(self._term, slopes))})"

    def of_block(self, block: BlockKey) -> list[str]:
        """List a block's equations, each with its residual variance, and then the covariances."""
        table = self.table
        rows = [row for k in table.blocks[block] if not (row := table.rows[k]).absent]
        equations = []
        for name in table.responses(block) + table.factors(block):
            entering = [x for x in rows if x.op in ("=~", "~", "~1") and x.effect == name]
            terms = [self._term(row) for row in sorted(entering, key=lambda x: x.op != "~1")]
            variance, spread = table.rows[table.variance_rows[(*block, name)]], ""
            if not variance.zero:
                terms.append(f"e[{name}]")
                spread = f"Var e[{name}] = {self._variance(variance)}"
            right = " + ".join(terms).replace("+ -", "- ") or "0"
            equations.append((f"{self._variable(name, block)} = {right}", spread))
        width = min(max((len(left) for left, _ in equations), default=0), 76)
        covariances = [
            f"Cov(e[{row.lhs}], e[{row.rhs}]) = {self.value(row)}"
            for row in rows
            if row.is_covariance
        ]
        if (hidden := len(covariances) - _MOST_COVARIANCES) > 1:
            covariances[_MOST_COVARIANCES:] = [f"and {hidden} more covariances"]
        return [f"{left:{width}}    {spread}".rstrip() for left, spread in equations] + covariances

    def of_responses(self, group: int) -> list[str]:
        """Say how each response comes from its parts at the levels, and from its family."""
        table, lines = self.table, []
        blocks = [block for block in table.blocks if block[0] == group]
        split: dict[tuple[int, ...], list[str]] = {}
        for name in dict.fromkeys(x for block in blocks for x in table.responses(block)):
            if len(levels := self._levels_of(name, blocks[0])) > 1:
                split.setdefault(tuple(levels), []).append(name)
            if name in table.discrete:
                lines.append(self._family_line(group, name))
        for levels_of_parts, names in split.items():
            parts = " + ".join(self._variable(names[0], (group, k)) for k in levels_of_parts)
            whole, *rest = map(self._starred, names)
            others = f", and so for {in_words(rest)}" if rest else ""
            lines.insert(0, f"{whole} = {parts}{others}")
        lines += [
            f"{x} is the category whose {x}[...]* is highest, or the last if none is over 0"
            for x, family in table.nominal.items()
            if not family.parts(x)
        ]
        unitless = (row for row in table.rows if row.group == group and row.op in UNITLESS)
        for row in (row for row in unitless if row.op not in (*FAMILY_PARAMETERS, AUXILIARY)):
            observed, _, true = row.rhs.partition("|")
            subject = f"{row.op[1:]} of {row.lhs} {row.rhs}".rstrip()
            if row.op == MISCLASSIFICATION:
                subject = f"P({row.lhs} is recorded as {observed} | it is {true})"
            lines.append(f"{subject} = {self.value(row)}")
        return lines

    def _family_line(self, group: int, name: str) -> str:
        table, family = self.table, self.table.discrete[name]
        if name in table.parts and (column := table.parts[name][0]) in table.nominal:
            last = table.nominal[column].categories[-1]
            return f"{name}* is the log odds of {column} = {table.parts[name][1]} against {last}"
        if name in table.parts:
            return f"{name}* is the log odds of an extra zero in {table.parts[name][0]}"
        parameters = [
            f", {key} {self.value(table.rows[position])}"
            for key, position in table.family_rows(group, name).items()
            if key != "variance"
        ]
        if (group, name) in table.thresholds:
            cuts = ", ".join(self.value(table.rows[k]) for k in table.thresholds[group, name])
            if not family.has_rising_thresholds:
                return f"{name} has the log odds {name}* less {cuts}, of each next category"
            residual = f"with a {family.link} residual{''.join(parameters)}"
            return f"{name} is {name}* cut at {cuts}, {residual}"
        if isinstance(family, Censored):
            recorded = f"exp({name}*)" if isinstance(family, Lognormal) else f"{name}*"
            limits = [f"{limit:g}" for limit in family.limits if math.isfinite(limit)]
            return f"{name} is {recorded}" + f", censored at {in_words(limits or [''])}" * bool(
                limits
            )
        if family.continuous:
            return f"{name} has a {family.family} residual{''.join(parameters)}"
        centre = (
            f"{family.offset} " * bool(family.offset) + f"{_INVERSE_LINKS[family.link]}({name}*)"
        )
        if family.has_latent_scale:
            return f"{name} counts the trials in which {name}* > 0, with a {family.link} residual"
        main = family.family.removeprefix("zero_inflated_")
        return f"{name} is {main} with mean {centre}{''.join(parameters)}"

    def priors(self, priors: list[tuple[str, str]]) -> list[str]:
        """List the priors, given each row's prior and the quantity that has it."""
        table = self.table
        by_prior: dict[tuple[str, str], list[str]] = {}
        for parameter, positions in table.parameters.items():
            prior, subject = priors[positions[0]]
            if prior:
                by_prior.setdefault((prior, subject), []).append(self.symbols[parameter])
        lines = [
            (
                f"{in_words(symbols)} ~ {without_suffix(prior)}",
                f"on the {subject}" * (subject not in ("value", "")),
            )
            for (prior, subject), symbols in by_prior.items()
        ]
        width = min(max((len(left) for left, _ in lines), default=0), 44)
        return [f"{left:{width}}    {subject}".rstrip() for left, subject in lines]


def without_suffix(prior: str) -> str:
    """Drop blavaan's mark of the quantity that has a prior, as in normal(0, 1)[sd]."""
    return re.sub(r"\[(sd|var|prec)\]$", "", prior)


def model_in_words(table: Table, priors: list[tuple[str, str]]) -> list[str]:
    """Return the lines of all blocks' equations and of the priors, under headings."""
    equations, sections = Equations(table), dict[str, list[str]]()
    for group, label in enumerate(table.groups):
        of_group = f", group {label}" * (len(table.groups) > 1)
        sections[f"Responses{of_group}"] = equations.of_responses(group)
        for level, name in enumerate(table.levels):
            heading = f"Between {name} clusters" if level else "Within clusters"
            heading = heading if len(table.levels) > 1 else "Equations"
            sections[heading + of_group] = equations.of_block((group, level))
    sections["Definitions"] = [f"{x.name} = {x.text}" for x in table.definitions]
    sections["Priors"] = equations.priors(priors)
    return [
        line
        for heading, lines in sections.items()
        if lines
        for line in ("", heading, *(f"  {x}" for x in lines))
    ]
