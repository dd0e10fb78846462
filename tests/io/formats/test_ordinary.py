import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

from dppflow import DPPCV, DataError, read

VALUES = np.random.default_rng(0).normal(size=(40, 3))


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_s_default_format(options, tmp_path):
    io.savemat(tmp_path / "t.mat", {"X": VALUES, "rate": 30, "title": "spikes"}, **options)
    np.testing.assert_array_equal(read(tmp_path / "t.mat").values, VALUES)


def test_matlab_s_structs_and_sparse_matrices(tmp_path):
    io.savemat(tmp_path / "t.mat", {"s": {"x": VALUES, "y": sparse.csc_array(np.eye(2))}})
    np.testing.assert_array_equal(read(tmp_path / "t.mat", variable="s.x").values, VALUES)
    np.testing.assert_array_equal(read(tmp_path / "t.mat", variable="y").values, np.eye(2))


def test_a_series_keeps_its_name():
    X, y = pd.DataFrame(VALUES).add_prefix("x"), pd.Series(5 * VALUES[:, 0], name="weight")
    y += np.random.default_rng(1).normal(size=40)
    model = DPPCV().fit(X, y)
    assert list(model.table("responses")["response"]) == ["weight"]
    assert model.predict(X).name == "weight"
    assert model.score(X, y.to_frame("another name")) > 0.9


@pytest.mark.parametrize("form", ["frame", "file"])
def test_symbols_beside_ids_may_repeat(form, tmp_path):
    frame = pd.DataFrame({"TargetID": list("abcd"), "Gene_Symbol": list("GGGH"), "s": 1.5, "t": 2})
    frame.to_csv(tmp_path / "t.csv", index=False)
    table = read(frame if form == "frame" else tmp_path / "t.csv")
    assert list(table.columns) == ["s", "t"] and "Gene_Symbol" in table.notes[0]


TEXTS = [f"csv.{each}" for each in ("gz", "bz2", "xz", "zip")]


@pytest.mark.parametrize(
    "suffix", [*TEXTS, "npz", "mat", "parquet", "xlsx", "vcf.gz", "bcf", "bgen"]
)
def test_a_flipped_bit_never_gives_other_values(suffix, write_vcf, plink2, tmp_path, numbers):
    counts = np.random.default_rng(0).integers(0, 3, (60, 40))
    frame, path = pd.DataFrame(counts + 0.5).add_prefix("v"), tmp_path / f"t.{suffix}"
    calls = np.array(["0/0", "0/1", "1/1"])[counts.T]
    lines = [f"1 {at} . A G . . . GT {' '.join(row)}" for at, row in enumerate(calls, 1)]
    vcf = write_vcf(tmp_path / "in.vcf", [f"s{at}" for at in range(60)], lines)
    {
        "npz": lambda: np.savez(path, frame.to_numpy()),
        "mat": lambda: io.savemat(path, {"X": frame.to_numpy()}, do_compression=True),
        "parquet": lambda: frame.to_parquet(path, write_page_checksum=True),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "vcf.gz": lambda: path.write_bytes(gzip.compress(vcf.read_bytes())),
        "bcf": lambda: plink2(tmp_path, "--vcf in.vcf --export bcf --out t"),
        "bgen": lambda: plink2(tmp_path, "--vcf in.vcf --export bgen-1.2 --out t"),
    }.get(suffix, lambda: frame.to_csv(path, index=False))()
    whole, right, refused = path.read_bytes(), numbers(read(path)), 0
    for at in np.linspace(0.1, 0.9, 12) * len(whole):
        damaged = bytearray(whole)
        damaged[int(at)] ^= 0x10
        path.write_bytes(damaged)
        try:
            np.testing.assert_array_equal(numbers(read(path)), right)
        except DataError:
            refused += 1
    assert refused
