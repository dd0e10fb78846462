import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dppflow import DataError, read
from dppflow.io.matching.variants import match_variants
from dppflow.io.sites import Sites, variant_labels
from dppflow.io.table import Table

INSERTION, DELETION, SNP, TURNED = ". 5 AT A", ". 5 A AT", ". 9 G C", ". 9 C G"


def table(*variants):
    ids, position, effect, other = zip(*map(str.split, variants), strict=True)
    ones = ["1"] * len(ids)
    labels, sites = variant_labels(ids, ones, position), Sites.of(ones, position, effect, other)
    return Table(np.zeros((2, len(ids))), "X", columns=labels, sites=sites)


def matched(old, new):
    return match_variants(new, old.columns, old.sites, np.ones(old.shape[1], bool))


@pytest.mark.parametrize(
    ("old", "new", "columns", "swapped"),
    [
        ([INSERTION, DELETION], [DELETION, INSERTION], [1, 0], [False, False]),
        ([INSERTION], [DELETION, "rs1 5 AT A"], [1], [False]),
        ([SNP], [TURNED, SNP], [1], [False]),
        (["rs1 5 AT A"], ["rs1 5 A AT"], [0], [True]),
        ([INSERTION, SNP], [DELETION, TURNED], [0, 1], [True, True]),
    ],
)
def test_an_exact_match_wins(old, new, columns, swapped):
    found = matched(table(*old), table(*new))
    assert (found.columns.tolist(), found.swapped.tolist()) == (columns, swapped)


def test_a_deletion_does_not_stand_in_for_an_insertion():
    with pytest.raises(DataError, match="has the alleles A/AT"):
        matched(table(INSERTION, SNP), table(DELETION, SNP))


def test_labels_that_only_count_are_no_ids():
    with pytest.raises(DataError, match="is absent"):
        matched(table("variant0 5 A G"), table("variant0 70 A G"))
    coords = {"variant": ["variant0", "variant1"], "snp": ("variant", ["rs7", "rs3"])}
    array = xr.DataArray(np.eye(2), coords, ("sample", "variant"))
    assert read(array).columns.equals(pd.Index(["rs7", "rs3"]))
