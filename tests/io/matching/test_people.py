"""A person is FID and IID, and a row's number is nobody."""

import anndata
import bed_reader
import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem

N = 24
ROWS = np.arange(N)
SHUFFLE = np.random.default_rng(0).permutation(N)
COUNTS = np.random.default_rng(1).binomial(2, 0.4, (N, 6))
VALUES = np.random.default_rng(2).normal(size=(N, 3)).round(3)
PEOPLE = {
    "biobank": (1000 + ROWS, 1000 + ROWS),
    "no family": ([0] * N, [f"HG{row}" for row in ROWS]),
    "named families": ([f"F{row // 3}" for row in ROWS], ROWS % 3 + 1),
    "numbered families": (ROWS // 3 + 1, ROWS % 3 + 1),
    "underscores": ([f"F_{row // 3}" for row in ROWS], [f"p_{row}" for row in ROWS]),
    "leading zeros": ([f"{row + 50:04}" for row in ROWS],) * 2,
}


def saved(frame, path, **settings):
    frame.to_csv(path, **{"sep": "\t", "index": False} | settings)
    return path


def in_parquet(frame, path):
    frame.to_parquet(path, index=False)
    return path


FORMS = {
    "header": saved,
    "PLINK 2": lambda frame, path: saved(frame.rename(columns={"FID": "#FID"}), path),
    "no header": lambda frame, path: saved(frame, path, sep=" ", header=False),
    "row numbers first": lambda frame, path: saved(frame, path, sep=",", index=True),
    "ids last": lambda frame, path: saved(frame[[*"abc", "FID", "IID"]], path),
    "parquet": in_parquet,
    "frame": lambda frame, path: pd.read_csv(saved(frame, path), sep="\t"),
    "frame, ids last": lambda frame, _: frame[[*"abc", "IID", "FID"]],
    "frame, no header": lambda frame, path: pd.read_csv(
        saved(frame, path, header=False), sep="\t", header=None
    ),
    "frame, row numbers first": lambda frame, path: pd.read_csv(
        saved(frame, path, index=True), sep="\t"
    ),
    "index": lambda frame, _: frame.set_index(["FID", "IID"]).rename_axis(["#FID", "IID"]),
}


@pytest.fixture(scope="module", params=PEOPLE)
def study(request, tmp_path_factory):
    """A .bed file, and a table of the same people in another order."""
    families, own = (list(map(str, each)) for each in PEOPLE[request.param])
    path = tmp_path_factory.mktemp("people") / "g.bed"
    fields = {"fid": families, "iid": own, "chromosome": ["1"] * 6, "bp_position": range(1, 7)}
    bed_reader.to_bed(path, COUNTS * 1.0, fields | {"allele_1": ["A"] * 6, "allele_2": ["G"] * 6})
    frame = pd.DataFrame({"FID": families, "IID": own} | dict(zip("abc", VALUES.T, strict=True)))
    return path, frame.iloc[SHUFFLE]


@pytest.mark.parametrize("form", FORMS)
def test_responses_and_covariates_in_every_form(form, study, tmp_path):
    source = FORMS[form](study[1], tmp_path / "table")
    problem = read_problem(study[0], source, covariates=source)
    np.testing.assert_array_equal(problem.Y.values, VALUES)
    np.testing.assert_array_equal(problem.covariates, VALUES)
    assert problem.notes == ()


@pytest.mark.parametrize(
    ("export", "suffix"),
    [("vcf", "vcf"), ("A", "raw"), ("A-transpose", "traw"), ("bgen-1.2", "bgen"), ("ped", "ped")],
)
def test_genotypes_in_every_form(export, suffix, study, plink2, tmp_path):
    plink2(tmp_path, f"--bfile {study[0].with_suffix('')} --export {export} --out g")
    problem = read_problem(tmp_path / f"g.{suffix}", saved(study[1], tmp_path / "y"))
    np.testing.assert_array_equal(problem.Y.values, VALUES)


@pytest.mark.parametrize("stored", [False, True])
def test_anndata_with_families_in_obs(stored, study, tmp_path, numbers):
    frame = study[1].reset_index(drop=True).rename(str)
    data = anndata.AnnData(frame[list("abc")].to_numpy(), obs=frame[["FID", "IID"]].copy())
    data.write_h5ad(tmp_path / "y.h5ad")
    problem = read_problem(study[0], tmp_path / "y.h5ad" if stored else data)
    np.testing.assert_array_equal(numbers(problem.Y), VALUES)


def test_a_column_without_a_name_is_data():
    frame = pd.DataFrame(VALUES, columns=pd.Index([pd.NA, "b", "c"], dtype=object))
    np.testing.assert_array_equal(read(frame).values, VALUES)


def people(families, own):
    return pd.DataFrame({"FID": families, "IID": own, "a": VALUES[:, 0], "b": VALUES[:, 1]})


def test_an_iid_of_another_family_is_another_person():
    with pytest.raises(DataError, match="IIDs agree, but not their FIDs"):
        read_problem(people("A", ROWS), people("B", ROWS))


def test_an_iid_alone_serves_only_if_it_is_unique():
    Y = pd.DataFrame(VALUES, pd.Index(ROWS + 1, name="IID"))
    np.testing.assert_array_equal(read_problem(people("A", ROWS + 1), Y[::-1]).Y.values, VALUES)
    with pytest.raises(DataError, match="repeats the sample ids"):
        read_problem(people(*PEOPLE["numbered families"]), Y, join="inner")


@pytest.mark.parametrize("part", ["Y", "covariates", "groups"])
@pytest.mark.parametrize("in_files", [False, True])
def test_leftover_row_numbers_never_reorder_in_silence(part, in_files, tmp_path):
    X = pd.DataFrame(COUNTS, SHUFFLE).add_prefix("x")
    other = pd.DataFrame(VALUES[:, : 1 if part == "groups" else 3], SHUFFLE[::-1]).add_prefix("y")
    if in_files:
        X, other = saved(X, tmp_path / "x", index=True), saved(other, tmp_path / "y", index=True)
    notes = read_problem(X, **{"Y": VALUES} | {part: other}).notes
    assert any("old row numbers" in note for note in notes)


def test_r_s_row_names_are_doubted_beside_real_ids():
    Y = pd.DataFrame(VALUES, (SHUFFLE + 1).astype(str))
    assert "old row numbers" in read_problem(people(0, ROWS + 1), Y).notes[0]
    assert read_problem(people(0, ROWS + 1), Y.rename_axis("id")).notes == ()


def test_ids_are_preferred_to_the_row_numbers_before_them(tmp_path):
    frame = pd.DataFrame({"sample": [f"S{row}" for row in ROWS], "a": VALUES[:, 0], "b": 1.5})
    path = saved(frame.iloc[SHUFFLE], tmp_path / "t", index=True)
    for table in (read(path), read(pd.read_csv(path, sep="\t"))):
        assert list(table.samples) == [f"S{row}" for row in SHUFFLE]
        assert list(table.columns) == ["a", "b"]


@pytest.mark.parametrize(
    ("spell", "cause"),
    [("{}-0226-SM", "'S0' is of 'S0-0226-SM'"), ("{} ", "differ only in case, blanks")],
)
def test_ids_that_nearly_agree_are_shown_in_place_of_genes(spell, cause):
    X = pd.DataFrame(COUNTS, [f"S{row}" for row in ROWS])
    Y = pd.DataFrame(VALUES.T, ["g1", "g2", "g3"], [spell.format(each) for each in X.index])
    with pytest.raises(DataError, match=cause):
        read_problem(X, Y)
