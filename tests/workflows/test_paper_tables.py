import numpy as np
import pandas as pd
import pytest

from workflows import paper_tables
from workflows.paper_tables import SETTINGS, Setting, beside, main, measure


@pytest.fixture(scope="module")
def printed(shared):
    return pd.read_csv(shared / "paper" / "tables.csv")


def test_the_settings_are_the_papers(printed):
    listed = printed[list(Setting._fields)].drop_duplicates().itertuples(index=False)
    assert list(listed) == SETTINGS


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        *(("DPP", setting) for setting in (0, 3, 4, 7, 8)),
        *(("DPP.cv", setting) for setting in (0, 4)),
        ("EEA", 4),
        ("iEEA", 6),
    ],
)
def test_rows_match_the_print_within_sampling_error(printed, method, setting):
    row = beside(measure(SETTINGS[setting], method, 20, "synchronous"), printed)
    z = row.filter(like="_z").iloc[0]
    assert len(z) == 5
    assert (z.abs() < 3).all(), z


def test_z_counts_both_samples_and_the_default_meets_the_best_print(printed):
    ours = printed[:1].assign(method="default", replications=10, rows_mean=30.0, rows_sd=2.0)
    ours = ours.assign(table=1, b=0.5, rho=0.9)  # where iEEA and DPP.cv tie; DPP.cv is first
    expected = (30 - 20.72) / np.sqrt(2.0**2 / 10 + 8.87**2 / 50)
    assert beside(ours, printed)["rows_z"].item() == pytest.approx(expected, rel=1e-4)


def test_parts_add_up_and_update_the_page(shared, tmp_path, capsys, monkeypatch):
    results, page = tmp_path / "results.csv", tmp_path / "page.md"
    page.write_text("before\n<!-- tables -->\nstale\n<!-- end of tables -->\nafter\n")
    small = ["--tables", "3", "--replications", "2", "--workers", "1"]
    main([*small, "--methods", "DPP", "EEA"])
    at_once = capsys.readouterr().out
    main([*small, "--methods", "EEA", "--results", str(results)])
    capsys.readouterr()
    main([*small, "--methods", "DPP", "--results", str(results)])
    assert capsys.readouterr().out == at_once

    monkeypatch.delattr(paper_tables, "measure")
    printed = ["--printed", str(shared / "paper" / "tables.csv"), "--page", str(page)]
    main([*small, "--methods", "DPP", "--results", str(results), "--resume", *printed])
    lines = page.read_text().splitlines()
    assert (lines[0], lines[2], lines[-1]) == ("before", "| Table: setting | DPP | EEA |", "after")
    assert f"| {1000 * pd.read_csv(results)['estimation_mean'][0]:.1f} / 3.1 (" in lines[4]
