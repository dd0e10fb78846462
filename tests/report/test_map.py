"""The page and the plots of a map."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dppflow import DataError, report
from dppflow.core.loci import findings as found
from dppflow.io.sites import Sites
from dppflow.report.map_page import leading_loci
from tests import models
from tests.maps import columns, with_all_findings, with_findings
from tests.models import HOSTILE
from tests.report.pages import Page, names


def changed(model, **fields):
    model._result = replace(model._fitted, **fields)
    return model


def enlarged(p, m, n_pairs, labels=None):
    """A map in which the first of two loci has all the pairs but the last."""
    model, rng = with_findings(models.empty()), np.random.default_rng(0)
    estimate = model._fitted.estimate
    sizes = {12: p, 20: m}
    longer = {
        name: values[np.arange(sizes[len(values)]) % len(values)]
        for name, values in vars(estimate).items()
        if np.ndim(values) and len(values) in sizes
    }
    pairs = found.Pairs(
        np.arange(n_pairs) // (n_pairs - 1),
        np.arange(n_pairs),
        rng.normal(size=n_pairs) * 10 ** rng.uniform(-2, 2, n_pairs),
        np.full(n_pairs, 0.1),
        np.linspace(0, 0.05, n_pairs),
        np.arange(n_pairs) % 2 == 0,
    )
    findings = replace(
        model._fitted.findings,
        pairs=pairs,
        evidence=rng.exponential(size=p),
        heritability=rng.uniform(size=m),
    )
    sides = [
        Sites((np.arange(size) * 22 // size + 1).astype(str).astype(object), np.arange(size) + 1)
        for size in (p, m)
    ]
    return changed(
        model,
        estimate=replace(estimate, **longer),
        findings=findings,
        predictors=None,
        responses=labels,
        predictor_sites=sides[0],
        response_sites=sides[1],
    )


def column(tab, heading):
    at = tab.locator("#pairs-table th").all_inner_texts().index(heading)
    return tab.locator(f"#pairs-table td:nth-child({at + 1})").all_text_contents()


def test_the_table_is_searched_sorted_and_paged_with_names_as_text(tab, tmp_path):
    odd = [*HOSTILE, "</script><script>alert(1)</script>", "<img src=x onerror=alert(2)>", "<!--"]
    labels = pd.Index([*odd, *(f"Gene{at}" for at in range(42))])
    model = enlarged(100, 50, 50, labels)
    report.write_report(model, tmp_path / "map.html")
    tab.goto((tmp_path / "map.html").as_uri())
    assert column(tab, "Response") == list(labels[:20])
    assert tab.locator("b, img[src=x]").count() == 0
    assert tab.locator("script").count() == 2

    assert column(tab, "q")[:2] == ["≤ 1e-12", "0.00102"]

    pairs = model.table("pairs")
    for ascending in (True, False):
        tab.get_by_role("button", name="Effect").click()
        expected = pairs.sort_values("effect", ascending=ascending)
        assert column(tab, "Response") == list(expected.response[:20])
        assert_allclose(np.array(column(tab, "Effect"), float), expected.effect[:20], rtol=6e-3)
    tab.click("#pairs-next")
    tab.click("#pairs-next")
    assert column(tab, "Response") == list(expected.response[40:])
    assert tab.is_disabled("#pairs-next")

    tab.get_by_role("button", name="Response").click()
    tab.fill("#pairs-search", "gene1 SHARED")
    assert column(tab, "Response") == [f"Gene{at}" for at in range(10, 20, 2)]
    tab.fill("#pairs-search", "<b>")
    assert column(tab, "Response") == ["<b>x</b>"]
    tab.fill("#pairs-search", ".*")
    assert tab.inner_text("#pairs-count") == "No pair matches."


def test_a_huge_map_makes_a_small_page_that_holds_every_locus(tab, tmp_path):
    report.write_report(enlarged(400_000, 1_000_000, 300_000), tmp_path / "map.html")
    assert (tmp_path / "map.html").stat().st_size < 2_500_000
    tab.goto((tmp_path / "map.html").as_uri())
    assert "holds 20,000 of the 300,000 pairs" in tab.inner_text("#pairs")
    tab.fill("#pairs-search", "299999")
    assert column(tab, "Locus") == ["2"]


def test_the_page_leads_with_the_findings_and_gives_the_doubts(tmp_path):
    model = changed(with_findings(models.plain(), inflation=1.25), warnings=("2 were dropped.",))
    report.write_report(model, tmp_path / "map.html")
    page = Page((tmp_path / "map.html").read_text("utf-8"))
    told = [
        "2 loci act on 3 of 20 responses",
        "In 67% of the pairs, the locus is within 1 Mb",
        "led by <b>x</b> (1:100). Its effect on",
        "per copy of A, is 1 (standard error 0.1)",
        "Components: which loci, which responses",
        "Locus 2: e",
        "1.25 times those of theory",
        "2 hidden factors, with 30% of",
        "2 were dropped.",
    ]
    assert sorted(told, key=page.text.index) == told
    assert not page.values("href")
    assert all(source.startswith("data:") for source in page.values("src"))
    assert "1:100" in model._repr_html_()


def test_a_map_with_nothing_says_so(tmp_path):
    whole = with_findings(models.empty())._fitted.findings
    emptied = {
        name: type(table)(*(each[:0] for each in vars(table).values() if each is not None))
        for name, table in vars(whole).items()
        if hasattr(table, "__dataclass_fields__")
    }
    model = with_findings(models.empty(), **emptied, factor_shares=np.zeros(0))
    report.write_report(model, tmp_path / "map.html")
    page = Page((tmp_path / "map.html").read_text("utf-8"))
    assert "The map found no locus" in page.text
    assert "script" not in page.tags
    with pytest.raises(DataError, match="found none"):
        report.plot_locus(model)
    with pytest.raises(DataError, match="DPPMap"):
        report.plot_genome(models.plain())


def test_chromosomes_lie_in_their_natural_order_whatever_that_of_the_columns():
    sites = Sites.of([*["10", "X", "2"] * 3, "2", "10", "0"], np.arange(12, 0, -1) * 1000)
    upper, lower = report.plot_genome(
        changed(with_findings(models.plain()), predictor_sites=sites)
    ).axes
    assert names(lower.get_xticklabels()) == ["2", "10", "X", "?"]
    x, evidence = upper.collections[0].get_offsets().T  # a column's evidence is its number
    assert list(evidence[np.argsort(x)]) == [9, 8, 5, 2, 10, 6, 3, 0, 7, 4, 1, 11]
    stems = [segment[1] for lines in lower.collections for segment in lines.get_segments()]
    assert_allclose(stems, [[x[evidence == 9][0], 1], [x[evidence == 0][0], 2]])


def test_a_locus_beside_its_response_is_on_the_diagonal():
    sites = Sites.of(["X", "1"] * 10, [100, 100, 5, 7] * 5)
    axes = report.plot_positions(changed(with_findings(models.plain()), response_sites=sites)).axes[
        0
    ]
    (beside, elsewhere) = sorted(map(tuple, axes.collections[0].get_offsets()))
    assert beside[0] == beside[1] == elsewhere[0] < elsewhere[1]


def test_without_positions_the_columns_order_is_used():
    model = changed(with_findings(models.plain()), predictor_sites=None, response_sites=None)
    points = report.plot_positions(model).axes[0].collections
    assert {tuple(at) for each in points for at in each.get_offsets()} == {(0, 1), (0, 0), (9, 3)}
    assert_allclose(
        report.plot_genome(model).axes[0].collections[0].get_offsets().T, [range(12)] * 2
    )
    assert report.plot_locus(model).axes[0].get_xlabel() == "column of X"


def test_a_cross_without_positions_is_drawn_by_chromosome():
    sites = Sites.of(["10", "2", "2"] * 4, np.full(12, -1))
    model = changed(with_findings(models.plain()), predictor_sites=sites)
    upper, lower = report.plot_genome(model).axes
    assert names(lower.get_xticklabels()) == ["2", "10"]
    x, evidence = upper.collections[0].get_offsets().T
    assert list(evidence[np.argsort(x)]) == [1, 2, 4, 5, 7, 8, 10, 11, 0, 3, 6, 9]
    axes = report.plot_positions(model).axes[0]
    assert names(axes.get_xticklabels()) == ["2", "10"]
    assert names(axes.get_yticklabels()) == ["1", "X"]
    assert [each["place"] for each in leading_loci(model._fitted, 2)] == ["chromosome 10"] * 2


def test_a_locus_shows_its_set_its_intervals_and_its_genotypes():
    model = with_findings(models.plain())
    markers, effects, genotypes, _ = report.plot_locus(model, 1).axes
    assert markers.collections[0].get_offsets().compressed().tolist() == [200, 9, 100, 30]
    intervals = [segment[:, 0] for segment in effects.collections[0].get_segments()]
    assert_allclose(intervals, [[0.804, 1.196], [1.608, 2.392]])
    assert names(genotypes.get_xticklabels()) == ["GG\n(30)", "GA\n(27)", "AA\n(3)"]
    assert [(box.get_y(), box.get_height()) for box in genotypes.patches[:2]] == [(1, 2), (3, 2)]
    markers, _ = report.plot_locus(model, 2).axes  # its neighbours were not kept
    assert markers.get_ylabel() == "PIP"


def test_components_show_their_loci_and_their_responses():
    model = with_findings(models.plain())
    loci, responses, _ = report.plot_sharing(model).axes
    assert loci.collections[0].get_offsets().tolist() == [[0, 0]]
    top = model.table("responses").query("component == 1").set_index("response")
    loadings = top.standardized_loading[list(HOSTILE[::-1][:2])].sort_values(ascending=False)
    assert_allclose(responses.images[0].get_array()[0], loadings / loadings.abs().max(), 1e-6)
    with pytest.raises(DataError, match="no shared locus"):
        report.plot_sharing(with_findings(models.empty()))


def test_a_page_shows_terms_purity_and_marginal_evidence(tab, tmp_path):
    model = with_all_findings(models.with_covariates(), interaction=1)
    report.write_report(model, tmp_path / "map.html")
    tab.goto((tmp_path / "map.html").as_uri())
    assert column(tab, "Term") == ["additive", "additive", "interaction"]
    assert column(tab, "Marginal P") == ["1.00e-9", "1.00e-8", "1.00e-4"]
    assert "interaction\t4.0\t2\t0.80" in tab.inner_text("body")
    _, effects, contexts = report.plot_locus(model, 2).axes
    assert effects.get_xlabel().replace("\n", " ") == "effect as the SD among contexts"
    assert names(contexts.get_xticklabels()) == ["F", "<i>M"]
    assert contexts.collections[1].get_offsets().tolist() == [[0, 1], [1, -1]]


def test_founders_effects_are_drawn_along_the_chromosome():
    profile = columns(found.FounderProfile, [0] * 4, [2, 2, 0, 0], [0, 1] * 2, [0.5, -0.5, 1, -1])
    model = changed(
        with_all_findings(models.plain(), founder_profile=profile),
        founders=("A", "_B"),
        predictors=pd.Index([f"m{at // 2}:{('A', '_B')[at % 2]}" for at in range(12)]),
    )
    along = report.plot_locus(model).axes[-1]
    assert [line.get_xydata().tolist() for line in along.lines[:2]] == [
        [[100, 1], [300, 0.5]],
        [[100, -1], [300, -0.5]],
    ]
    assert names(along.get_legend().get_texts()) == ["A", "_B"]
