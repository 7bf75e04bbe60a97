"""The report: what it holds for each family, and that every format keeps the user's text."""

import re
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats

import pymlfa as mlfa
from tests.families import FAMILIES, fit_of
from tests.figures import QUIET, stored_fit
from tests.fitting import rough_fit, thinned
from tests.handmade import fit_at
from tests.helpers import ignoring
from tests.sharing import shared

AWKWARD = r"<b>a</b> & $x_1$ \input{y} *z* | [l](u) #5%"


def text_of(fit, **options):
    return str(mlfa.report(fit, **{"fit_indices": False} | QUIET | options))


def numbers_after(name, text):
    """The numbers in the first line that starts with this name."""
    line = re.search(rf"^ +{re.escape(name)}  (.*)", text, re.MULTILINE)[1]
    return [float(x) for x in re.findall(r"-?\d+\.?\d*", line)]


class Page(HTMLParser):
    """The tags of a page, and the pieces of text between them."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize("name", FAMILIES)
def test_no_section_is_empty_and_no_row_is_a_fixed_zero(name):
    text = text_of(thinned(fit_of(name), 25))
    _, *sections = re.split(r"\n\n(.*)\n-{3,}\n", text)
    headings, bodies = sections[::2], sections[1::2]
    assert headings[:3] == ["Model", "Convergence", "Estimates"]
    assert "Priors" in headings
    assert all(body.strip() for body in bodies)
    assert not re.search(r"^ \S.*:\n(?!  \S)", text, re.MULTILINE), "A subheading has no rows."
    assert not re.search(r" 0\.0+ +fixed|~observed|\bnan\b", text)
    assert f"{len(FAMILIES[name].data()):,} rows" in text


def test_the_numbers_are_those_of_the_summary_and_the_indices(three_factor_fit):
    report = mlfa.report(three_factor_fit, ci_prob=0.9, **QUIET)
    raw, scaled = (
        mlfa.summary(three_factor_fit, standardized=x, ci_prob=0.9).loc["textual =~ x5"]
        for x in (False, True)
    )
    expected = [*raw[["mean", "sd", "lower", "upper"]], *scaled[["mean", "lower", "upper"]]]
    assert numbers_after("textual =~ x5", str(report)) == pytest.approx(expected, abs=5e-4)
    assert numbers_after("BCFI", str(report))[0] == pytest.approx(report.indices["bcfi"], abs=5e-4)
    assert "90% CI" in str(report)
    assert "4 chains of 1,000 draws" in report.methods
    assert f"pymlfa {mlfa.__version__}" in report.methods


def test_chains_that_disagree_are_not_called_converged(three_factor_fit):
    assert "have converged" in text_of(three_factor_fit)
    apart = three_factor_fit.copy(deep=True)
    apart["posterior"]["intercepts"].values[0] += 1
    assert "have converged" not in text_of(apart)


@pytest.mark.parametrize(
    ("family", "link", "title"),
    [
        ("bernoulli", "logit", "Odds ratios"),
        ("poisson", None, "Rate ratios"),
        ("bernoulli", None, None),
    ],
)
def test_a_logit_or_log_link_shows_ratios(pupils, family, link, title):
    data = pupils.assign(y=1 * (pupils["x1"] > 5))
    model = mlfa.sem("y ~ x2", data, family=family, **({"link": link} if link else {}))
    text = text_of(fit_at(model, *({"y ~ x2": x} for x in (0.1, 0.2, 0.7, 0.9, 3.0))))
    assert ("ratios" in text) == bool(title)
    if title:
        assert numbers_after("y ~ x2", text.split(title)[1])[0] == pytest.approx(np.exp(0.7), 1e-3)


def test_a_fit_of_an_earlier_format_has_a_report():
    assert "measurement_error, with 26 free parameters" in text_of(stored_fit("measurement"))


def test_the_report_says_what_the_groups_share():
    report = mlfa.report(thinned(fit_of("groups"), 25), fit_indices=False)
    assert "The groups share the loadings." in str(report)
    assert "The groups share the loadings." in report.methods


@shared
def awkward_fit():
    data = mlfa.datasets.holzinger_swineford().rename(columns={"x1": AWKWARD})
    return rough_fit(mlfa.sem(f"`{AWKWARD}` ~ x2", data))


def saved(folder, suffix):
    mlfa.report(awkward_fit(), fit_indices=False).save(path := folder / f"report{suffix}")
    return path


@pytest.mark.parametrize("suffix", [".html", ".md"])
def test_a_name_stays_text_in_a_page(tmp_path, suffix):
    text = saved(tmp_path, suffix).read_text(encoding="utf-8")
    page = Page(text if suffix == ".html" else MarkdownIt().enable("table").render(text))
    assert f"x2 \u2192 {AWKWARD}" in page.texts
    assert not [tag for tag, _ in page.tags if tag in ("a", "script", "link")]
    sources = [attributes["src"][:15] for tag, attributes in page.tags if tag == "img"]
    assert sources == ["data:image/png;"] * (suffix == ".html")


def test_a_name_stays_text_in_word(tmp_path):
    document = docx.Document(saved(tmp_path, ".docx"))
    cells = [cell.text.strip() for x in document.tables for row in x.rows for cell in row.cells]
    assert f"x2 \u2192 {AWKWARD}" in cells
    assert len(document.inline_shapes) == 1


def test_a_name_stays_text_in_latex(tmp_path):
    text = saved(tmp_path, ".tex").read_text(encoding="utf-8")
    assert r"\& \$x\_1\$ \textbackslash{}input\{y\}" in text
    assert r"\#5\%" in text
    assert r"\input" not in text


def test_an_unknown_format_leaves_no_file(tmp_path):
    with pytest.raises(mlfa.Error, match=r"must end in one of .*\.docx"):
        saved(tmp_path, ".pdf")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", FAMILIES)
def test_every_model_prints_its_equations_and_priors(name):
    family = FAMILIES[name]
    with ignoring():
        text = repr(family.build(family.data()))
    equations, priors = text.split("\nPriors\n")
    assert re.search(rf"^ +.*\b{family.response}\b.* = ", equations, re.MULTILINE)
    assert " ~ " in priors


def test_a_printed_model_has_the_users_names_labels_and_priors(pupils):
    data = pupils.rename(columns={"x1": "<i>"})
    model = mlfa.sem("`<i>` ~ b*x2 + 0.5*x3", data, priors={"b": "normal(1, 2)"})
    assert "<i> = alpha1 + b x2 + 0.5 x3 + e[<i>]" in str(model)
    assert "b ~ normal(1, 2)" in str(model)
    assert Page(model._repr_html_()).texts == [str(model)]


def test_the_loading_matrix_is_of_the_chosen_group():
    fit = thinned(fit_of("groups"), 10)
    table = mlfa.summary(fit, standardized=True).query("op == '=~' and group == 'girl'")
    expected = table.pivot_table("mean", "rhs", "lhs", fill_value=0.0)
    matrix = mlfa.loading_matrix(fit, group="girl")
    pd.testing.assert_frame_equal(matrix, expected, check_names=False)
    assert not np.allclose(matrix, mlfa.loading_matrix(fit, group="boy"))


def test_a_group_of_a_model_without_groups_is_refused(three_factor_fit):
    with pytest.raises(mlfa.ModelError, match="has no groups"):
        mlfa.loading_matrix(three_factor_fit, group="girl")


def test_a_level_without_loadings_names_one_that_has_them(schools):
    text = "level: 1\n f =~ y1 + y2 + y3\nlevel: 2\n y1 ~~ y2 + y3"
    with pytest.raises(mlfa.ModelError, match="Pass level='within'"):
        mlfa.loading_matrix(fit_at(mlfa.sem(text, schools, cluster="school"), {}), level="school")


def test_the_mode_of_a_skewed_posterior(pupils):
    draws = stats.gamma(4).ppf((np.arange(400) + 0.5) / 400)
    fit = fit_at(mlfa.sem("x1 ~ x2", pupils), *({"x1 ~~ x1": x} for x in draws))
    # The mode is 3, the median 3.67 and the mean 4. Smoothing moves a peak toward the longer tail.
    assert 3 < mlfa.summary(fit, mode=True).loc["x1 ~~ x1", "mode"] < 3.3
    assert "mode" not in mlfa.summary(fit)
