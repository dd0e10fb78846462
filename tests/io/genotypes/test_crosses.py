import json
import os
import shutil
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest

from dppflow import DataError, read
from dppflow.io.problem import read_problem
from dppflow.io.sex import x_covariates

NA = np.nan


@pytest.fixture(scope="module")
def written_by_qtl(tmp_path_factory):
    """A simulated intercross in R/qtl's layouts, and its codes as R holds them."""
    has_qtl = shutil.which("Rscript") and not subprocess.call(["Rscript", "-e", "library(qtl)"])
    if not has_qtl:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("R/qtl is not installed")
    folder = tmp_path_factory.mktemp("qtl")
    script = """
    library(qtl); set.seed(1)
    map <- sim.map(c(80, 60, 50), n.mar = 5, include.x = FALSE)
    x <- sim.cross(map, n.ind = 30, type = "f2", missing.prob = 0.05, partial.missing.prob = 0.2)
    x$qtlgeno <- NULL; x$pheno$weight <- c(NA, 2:30); x$pheno$sex <- factor(rep(c("f", "m"), 15))
    x$pheno$id <- paste0("m", 1:30)
    for (layout in c("csv", "csvr", "csvs", "csvsr", "tidy")) write.cross(x, layout, layout)
    saveRDS(x, "cross.rds"); write.csv(pull.geno(x), "codes.csv"); write.csv(x$pheno, "pheno.csv")
    attr(x, "alleles") <- c("C", "B"); write.cross(x, "csv", "strains")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=True)
    return folder


@pytest.mark.parametrize(
    "file", ["csv.csv", "csvr.csv", "csvs_gen.csv", "csvsr_gen.csv", "strains.csv", "cross.rds"]
)
def test_every_layout_of_r_qtl(file, written_by_qtl, numbers):
    codes = pd.read_csv(written_by_qtl / "codes.csv", index_col=0)
    assert codes.isin([4, 5]).any(axis=None)
    counts = codes.where(codes <= 3) - 1
    expected = {"cross.rds": counts + 1, "strains.csv": 2 - counts}.get(file, counts)
    table = read(written_by_qtl / file, name="X")
    np.testing.assert_array_equal(numbers(table), expected)
    assert list(table.samples[:2]) == ["m1", "m2"]
    assert list(table.sites.chromosome[::5]) == ["1", "2", "3"]
    assert f"{codes.isin([4, 5]).to_numpy().sum()} partial genotypes" in table.notes[0]


@pytest.mark.parametrize("file", ["csv.csv", "csvr.csv", "cross.rds"])
def test_one_cross_gives_both_x_and_y(file, written_by_qtl):
    problem = read_problem(written_by_qtl / file, written_by_qtl / file)
    expected = pd.read_csv(written_by_qtl / "pheno.csv")[["phenotype", "weight"]]
    assert problem.X.shape == (30, 15)
    np.testing.assert_allclose(problem.Y.values, expected, rtol=1e-6)
    with pytest.raises(DataError, match=r"geno' \(30 × 15\)"):
        read(written_by_qtl / file)


@pytest.mark.parametrize("file", ["csv.csv", "csvr.csv"])
def test_a_cross_that_has_been_through_a_spreadsheet(file, written_by_qtl, tmp_path):
    lines = (written_by_qtl / file).read_text().splitlines()
    empty = "," * lines[0].count(",")
    text = ",\r\n".join([f"My cross{empty}", empty, *lines, empty, ""]).replace(",", ";")
    (tmp_path / file).write_text(text, encoding="utf-8-sig")
    found, expected = (read_problem(*[each / file] * 2) for each in (tmp_path, written_by_qtl))
    np.testing.assert_array_equal(found.X.values, expected.X.values)
    np.testing.assert_array_equal(found.Y.values, expected.Y.values)


def test_a_spreadsheet_s_error_is_no_comment(tmp_path):
    (tmp_path / "t").write_text("y,m1,m2\n,1,1\n1.5,A,H\n#N/A,B,B\n2.5,H,A\n")
    np.testing.assert_array_equal(read(tmp_path / "t", name="Y").values[:, 0], [1.5, NA, 2.5])


def test_markers_in_rows_are_turned(written_by_qtl):
    path = written_by_qtl / "csv.csv"
    found = read_problem(written_by_qtl / "tidy_gen.csv", path).X
    np.testing.assert_array_equal(found.values, read(path, variable="geno").values)


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("turned", [True, False])
def test_r_qtl2(packed, turned, tmp_path, numbers):
    geno = pd.DataFrame([["N", "H"], ["-", "S"], ["S", "notS"]], ["1", "2", "3"], ["m1", "m2"])
    control = {
        "crosstype": "f2",
        "geno": "g.csv",
        "geno_transposed": turned,
        "pheno": "p.csv",
        "covar": "c.csv",
        "pmap": "map.csv",
        "alleles": ["N", "S"],
        "genotypes": {"N": 1, "H": 2, "S": 3, "notS": 4},
    }
    files = {
        "cross.json": json.dumps(control),
        "g.csv": "# genotypes\n" + (geno.T if turned else geno).to_csv(index_label="id"),
        "p.csv": "id;liver ;\n3;1,5;\n2;NA;\n1;2,5;\n;;\n",
        "c.csv": "id,sex\n2,f\n1,m\n3,m\n",
        "map.csv": "marker,chr,pos\nm2,X,3.25\nm1,7,1.5\n",
    }
    with zipfile.ZipFile(tmp_path / "cross.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(f"cross/{name}", text)
            (tmp_path / name).write_text(text)
    path = tmp_path / ("cross.zip" if packed else "cross.json")
    problem = read_problem(path, path, covariates=path)
    np.testing.assert_array_equal(numbers(problem.X), [[0, 1], [NA, 2], [2, NA]])
    np.testing.assert_array_equal(problem.Y.values[:, 0], [2.5, NA, 1.5])
    assert problem.covariates[:, 0].tolist() == [1, 0, 1]
    assert problem.X.sites.position.tolist() == [1_500_000, 3_250_000]


@pytest.mark.parametrize("form", ["file", "frame", "array"])
@pytest.mark.parametrize(
    "calls",
    [
        ("A", "H", "B", "-"),
        ("B", "H", "D", "U"),
        ("AA", "AB", "BB", "NA"),
        ("AA", "GA", "GG", "NN"),
        ("C/C", "C/T", "T/T", "./."),
        ("A", "R", "G", "N"),
        ("0/0", "0|1", "1/1", "./."),
    ],
    ids=str,
)
def test_letters_become_counts(calls, form, tmp_path, numbers):
    codes = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 3], [3, 1, 1], [0, 2, 2]])
    frame = pd.DataFrame(np.array(calls)[codes], list("vwxyz"), ["m1", "m2", "m3"])
    frame.to_csv(tmp_path / "t.csv", index_label="id")
    source = {"file": tmp_path / "t.csv", "frame": frame, "array": frame.to_numpy()}[form]
    np.testing.assert_array_equal(numbers(read(source)), np.where(codes == 3, NA, codes))


def test_a_third_allele_is_refused():
    calls = pd.DataFrame({"m1": ["AA", "AG", "TT"], "m2": ["CC", "CT", "TT"]})
    with pytest.raises(DataError, match="more than two alleles at 'm1'"):
        read(calls.rename_axis("sample"))


def test_a_row_of_totals_is_no_individual(tmp_path):
    rows = ["id,weight,a,b,c", ",,1,1,2", "m1,20,A,H,B", "m2,30,H,B,A", "m3,9,B,A,H", "Total,59,,,"]
    (tmp_path / "cross.csv").write_text("\n".join(rows))
    with pytest.raises(DataError, match="'Total' and has no genotypes"):
        read(tmp_path / "cross.csv", variable="pheno")


def written_for_qtl2(folder, calls, **control):
    """Two markers, the second on X, of a forward female, a reverse female and three males."""
    rows = "".join(f"i{at},{','.join(pair)}\n" for at, pair in enumerate(calls.split()))
    files = {
        "geno": f"id,m1,m2\n{rows}",
        "gmap": "marker,chr,pos\nm1,1,0\nm2,20,5\n",
        "covar": "id,Sex,way\ni4,M,f\ni3,M,r\ni2,M,f\ni1,F,r\ni0,F,f\n",
        "pheno": "id,y\ni2,1\ni1,2\ni0,3\n",
    }
    for key, text in files.items():
        (folder / key).write_text(text)
    control |= {"sex": {"covar": "Sex", "F": "female", "M": "male"}, "x_chr": 20}
    control |= {"cross_info": {"covar": "way", "f": 0, "r": 1}}
    (folder / "cross.json").write_text(json.dumps({key: key for key in files} | control))
    return folder / "cross.json"


@pytest.mark.parametrize(
    ("kind", "codes", "calls", "expected", "told"),
    [
        ("f2", None, "AH HB BA AB HB", [[0, 1, 2, 0, 1], [1, 2, 0, 2, 2]], None),
        ("f2", None, "AB HA BA AB HH", [[0, 1, 2, 0, 1], [NA, NA, 0, 2, NA]], "rules out"),
        ("bc", None, "AH HA AA AH HH", [[0, 1, 0, 0, 1], [1, 0, 0, 2, 2]], None),
        ("risib", "BD", "BD DB HD BB DD", [[0, 2, NA, 0, 2], [2, 0, 2, 0, 2]], "'H'"),
        ("dh", "BDH", "BD DB HD BB DD", [[0, 2, NA, 0, 2], [2, 0, 2, 0, 2]], "code 3"),
        ("riself", None, "AB BA HB AA BB", [[0, 2, 1, 0, 2], [2, 0, 2, 0, 2]], "outnumber"),
        ("haploid", "AB", "AB BA AB AA BB", [[0, 1, 0, 0, 1], [1, 0, 1, 0, 1]], None),
        ("riself8", None, "AB BA AB AA BB", [[0, 2, 0, 0, 2], [2, 0, 2, 0, 2]], None),
    ],
)
def test_codes_mean_what_they_do_to_r_qtl2(kind, codes, calls, expected, told, tmp_path):
    declared = {"genotypes": {code: at for at, code in enumerate(codes, 1)}} if codes else {}
    table = read(written_for_qtl2(tmp_path, calls, crosstype=kind, **declared), name="X")
    np.testing.assert_array_equal(table.values.T, expected)
    assert told in table.notes[-1] if told else not table.notes
    assert x_covariates(table).shape[1] == {"f2": 2, "bc": 1}.get(kind, 0)


def test_sex_and_direction_follow_the_samples(tmp_path):
    path = written_for_qtl2(tmp_path, "AH HB BA AB HB", crosstype="f2")
    bare = pd.DataFrame(np.eye(3), pd.Index(["i1", "i2", "i0"], name="id"))
    assert x_covariates(read_problem(path, path, join="inner").X).T.tolist() == [
        [0, 0, 1],
        [0, 1, 0],
    ]
    assert x_covariates(read_problem(bare, path).X).T.tolist() == [[0, 1, 0], [1, 0, 0]]
    (tmp_path / "t.csv").write_text(
        "y,sex,pgm,a,b\n,,,1,X\n1,0,0,A,A\n2,0,1,H,B\n3,1,0,B,B\n4,,0,A,A\n"
    )
    assert (
        x_covariates(read(tmp_path / "t.csv", name="X")).tolist()
        == np.eye(4)[[0, 2, 1, 3], 1:].tolist()
    )


def test_doses_of_many_founders_say_what_they_lose(tmp_path):
    path = written_for_qtl2(tmp_path, "AH HB BA AB HB", crosstype="do", founder_geno="geno")
    (note,) = read(path, name="X").notes
    assert f'read_cross2("{path}")' in note and "calc_genoprob" in note
