import numpy as np
import pandas as pd
import pytest

from dppflow import read
from dppflow.io.sites import Sites, comparable_sites, unmet_notes


def upto(last, *more):
    return [*map(str, range(1, last + 1)), *more]


def placed(names, step=1_000_000):
    return Sites.of(names, step * np.arange(1, len(names) + 1))


@pytest.mark.parametrize(
    ("one", "other", "meeting"),
    [
        (upto(26), ["chrX", "chrM", "chr2"], [["23", "25"], ["26"], ["2"]]),
        (upto(19, "23"), upto(19, "X")[-2:], [["19"], ["23"]]),
        (upto(20), ["X", *upto(19)], [["20"]]),  # plink --mouse
        (upto(30), ["X", "23", *upto(29)], [["30"], ["23"]]),  # plink --cow
        (upto(29), ["X", "1"], [[], ["1"]]),  # the autosomes of cattle
        (upto(26), ["X", *upto(26)], [[]]),  # and of sheep
        (upto(22), ["X", *upto(20)], [[]]),
        (upto(3), ["X", "1", "2"], [[]]),
        (["NC_000001.11", "NC_000023.10"], ["chr1", "x"], [["NC_000001.11"], ["NC_000023.10"]]),
        (["chrIV", "chrX", "chrXI"], ["10", "4"], [["chrX"], ["chrIV"]]),
        (["I", "V", "X"], ["10", "5"], [[], ["V"]]),
        (["2L", "PAR1"], ["chr2l", "X"], [["2L"], ["PAR1"]]),
    ],
)
def test_chromosomes_meet_under_their_other_names(one, other, meeting):
    ours, theirs = comparable_sites(placed(one), placed(other))
    found = [np.array(one)[ours.chromosome == name].tolist() for name in theirs.chromosome]
    assert found[: len(meeting)] == meeting
    turned = comparable_sites(placed(other), placed(one))
    assert turned[1].chromosome.tolist() == ours.chromosome.tolist()


def test_places_that_cannot_meet_are_told_of():
    (note,) = unmet_notes(placed(["CM01", "CM02"]), placed(["1", "2", "2"]))
    assert "3 of the 3 placed responses" in note
    (note,) = unmet_notes(placed(["1"] * 30, step=3), placed(["1"] * 30))
    assert "base pairs" in note
    assert not unmet_notes(placed(["22"]), placed(upto(22, "X")))
    assert not unmet_notes(placed(upto(23)), placed(["chr1", "chrX", "chrM"]))


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("pos", (1.76, 2), [-1, -1]),
        ("Mb", (1.76, 2), [1_760_000, 2_000_000]),
        ("pos", (50_000.2, 7), [50_000, 7]),
    ],
)
def test_fractions_of_positions(heading, cells, expected):
    table = read(pd.DataFrame({"marker": ["a", "b"], "chr": 1, heading: cells, "s": 0})).upright()
    assert table.sites.position.tolist() == expected
    assert bool(table.notes) == (-1 in expected)


def test_a_gene_starts_at_its_outermost_exon():
    exons = {"Chr": "1;1;1", "Start": "500;100;520", "End": "900;300;540"}
    genes = pd.DataFrame({"Geneid": ["a", "b"], **exons, "Strand": ["-;-;-", "+;+;+"], "s": 0})
    assert read(genes).upright().sites.position.tolist() == [900, 100]
