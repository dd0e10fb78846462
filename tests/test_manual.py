"""The first pages of the manual do what they say."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest

import dppflow
from dppflow.cli import main
from tests.estimators.planted import assert_same_map

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Run a page's commands and Python in order, but for what installs. Gives its variables."""
    monkeypatch.chdir(tmp_path)

    def command(program, *args):
        if program == "dppflow":
            assert main(list(args)) == 0
        elif program == "python":
            monkeypatch.setattr(sys, "argv", list(args))
            runpy.run_path(str(ROOT / args[0]), run_name="__main__")
        else:
            assert program in ("pip", "make")

    def run(page):
        variables, text = {}, (ROOT / page).read_text(encoding="utf-8")
        for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
            if language == "python":
                exec(compile(code, page, "exec"), variables)
            else:
                for line in code.splitlines():
                    command(*shlex.split(line, comments=True))
        return variables

    return run


def test_the_readme_runs_the_demo(follow):
    model = follow("README.md")["model"]
    assert_same_map(model, dppflow.load("study/model.zarr"))
    assert len(model.table("pairs")) > len(pd.read_csv("study/truth.csv")) / 2
    recipe = re.findall(r"\(BIN\)/(dppflow .*) --overwrite", (ROOT / "Makefile").read_text())
    shown = "\n".join(recipe).replace("demo", "study")
    assert len(recipe) == 3 and shown in (ROOT / "README.md").read_text(encoding="utf-8")


def test_getting_started(follow):
    page = follow("docs/getting-started.md")
    assert not page["model"].table("pairs").empty and page["fit"].rank_ == 2
    assert page["predicted"].shape == page["Y_new"].shape and Path("report.html").exists()


def test_the_eqtl_tutorial(follow):
    page = follow("docs/eqtl.md")
    assert len(page["true"]) > max(0.85 * len(page["pairs"]), 0.4 * len(page["truth"]))
    assert Path("eqtl/results/pairs.csv").read_text() == Path("eqtl/pairs.csv").read_text()
    assert len(pd.read_csv("eqtl/results/stability.csv").query("stable")) > 10


def test_the_scans_page(follow):
    assert (follow("docs/scan.md")["table"]["p"] <= 1e-5).all()
    assert pd.read_parquet("cis.parquet")["distance"].abs().max() <= 1_000_000


def test_the_cross_tutorial(follow, shared):
    Path("gough.zip").symlink_to(shared / "data/crosses/gough.zip")
    qtl = follow("docs/cross.md")["qtl"]
    assert qtl["chromosome"][0] == "10" and len({*qtl["chromosome"]} & {"6", "7", "8", "11"}) >= 3


def test_the_imaging_tutorial(follow):
    follow("docs/imaging.md")
    truth = pd.read_csv("brain/truth.csv")
    found = {f"i{i}_j{j}_k{k}" for i, j, k in np.argwhere(volumes("maps/locus1_thresholded"))}
    regions = truth.groupby("component")["response"].agg(set)
    assert any(len(found & each) > max(0.85 * len(found), 0.4 * len(each)) for each in regions)
    assert volumes("snp100/snp100_z").shape == volumes("mask").shape[:3]
    assert Path("brain/locus1.png").exists()


def volumes(name):
    return nibabel.load(f"brain/{name}.nii.gz").get_fdata()


def test_every_link_leads_somewhere():
    broken = []
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.S)
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
