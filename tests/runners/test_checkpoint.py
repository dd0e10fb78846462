import json
import zipfile
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest

from dppflow import DPPCV, DataError, DPPWarning, simulate
from dppflow.io.table import Table
from dppflow.runners.checkpoint_format import fingerprint, read_result, write_result
from dppflow.runners.session import open_runner
from dppflow.runners.totals import Best, Rows
from tests.runners import steps
from tests.runners.processes import contents

MATRIX = np.random.default_rng(0).normal(size=(6, 20))
TABLE = Table(MATRIX, "Y")
RESULT = {
    (0, "sum"): np.arange(6, dtype=np.float32).reshape(2, 3),
    "rows": Rows([np.array([True]), np.zeros(0, dtype=bool)]),
    "best": Best(2, np.array([0.5]), np.array([7]), np.ones((1, 2), np.int8)),
    3: [None, True, 2**70, float("inf"), "σ", (np.float64(0.1), np.array(2)), slice(1, None)],
}
CALLS = []


def noted(value, extra=0):
    CALLS.append(extra)
    return value + extra


def job(folder, table=TABLE, extras=(1, 2), **identity):
    CALLS.clear()
    with open_runner([table], work=0, checkpoint=folder, identity=identity) as runner:
        gram = runner.sweep_columns("", table.values, steps.by_columns)["gram"]
        kept = runner.keep(noted, runner.share(gram))
        return [runner.map("", noted, [(kept, extra)])[0] for extra in extras]


def test_results_come_back_with_their_types(tmp_path):
    write_result(tmp_path / "pass.npz", "stamp", RESULT)
    assert repr(read_result(tmp_path / "pass.npz")) == repr(("stamp", RESULT))


@pytest.mark.parametrize(
    "kind",
    [("subprocess", "Popen"), ("dppflow.__main__", "main"), ("dppflow.runners.serial", "Runner")],
)
def test_a_file_cannot_name_other_classes(kind, tmp_path):
    index = json.dumps({"stamp": "", "result": ["dataclass", [*kind, {}]]})
    np.savez(tmp_path / "pass.npz", index=np.frombuffer(index.encode(), np.uint8))
    with pytest.raises(ValueError, match="not a result of dppflow"):
        read_result(tmp_path / "pass.npz")


def test_objects_are_neither_pickled_nor_unpickled(tmp_path):
    objects = np.array([{}], dtype=object)
    with pytest.raises(TypeError, match="cannot hold"):
        write_result(tmp_path / "pass.npz", "", objects)
    index = json.dumps({"stamp": "", "result": ["array", "x"]})
    np.savez(tmp_path / "pass.npz", index=np.frombuffer(index.encode(), np.uint8), x=objects)
    with pytest.raises(ValueError, match="allow_pickle"):
        read_result(tmp_path / "pass.npz")


def test_a_fingerprint_follows_content_and_not_layout():
    assert fingerprint({"a": MATRIX, "b": 1}) == fingerprint({"b": 1, "a": MATRIX.copy("F")})
    others = [MATRIX, -MATRIX, MATRIX.reshape(20, 6), [1, [2]], [[1], 2], 1, "1", None, noted, job]
    assert len(set(map(fingerprint, others))) == len(others)


def test_only_unfinished_passes_and_what_they_need_are_computed(tmp_path):
    job(tmp_path, extras=(1,))
    assert CALLS == [0, 1]
    results = job(tmp_path)
    assert CALLS == [0, 2]
    np.testing.assert_array_equal(job(tmp_path), results)
    assert CALLS == []
    np.testing.assert_allclose(results[1], MATRIX @ MATRIX.T + 2)


def test_a_pass_with_other_arguments_is_not_answered_from_the_store(tmp_path):
    job(tmp_path)
    with pytest.warns(DPPWarning, match="another course"):
        results = job(tmp_path, extras=(1, 5))
    np.testing.assert_allclose(results[1], MATRIX @ MATRIX.T + 5)


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_pass_is_run_again(damage, tmp_path):
    expected = job(tmp_path)
    path = tmp_path / "pass-0002.npz"
    content = bytearray(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        content[archive.start_dir - 20] ^= 1
    path.write_bytes(content[:100] if damage == "cut" else content)
    with pytest.warns(DPPWarning, match="pass-0002.npz is damaged"):
        np.testing.assert_array_equal(job(tmp_path), expected)
    assert CALLS == [0, 1]


@pytest.mark.parametrize("wrap", [np.asarray, lambda M: da.from_array(M, 4, name="same name")])
def test_one_changed_value_is_refused(wrap, tmp_path):
    job(tmp_path, replace(TABLE, values=wrap(MATRIX)))
    before, changed = contents(tmp_path), MATRIX.copy()
    changed[5, 13] = np.nextafter(changed[5, 13], 9)
    with pytest.raises(DataError, match=r"other data.* of Y differ"):
        job(tmp_path, replace(TABLE, values=wrap(changed)))
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "in format 2"),
        ({"dppflow": "0.0"}, "by dppflow 0.0"),
        ({"data": 1}, "damaged"),
    ],
)
def test_a_foreign_manifest_is_refused(change, message, tmp_path):
    job(tmp_path)
    path = tmp_path / "checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(DataError, match=message):
        job(tmp_path)


def test_a_place_that_is_not_for_a_checkpoint_is_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for place in (tmp_path, tmp_path / "notes.txt", "memory://folder", True):
        with pytest.raises(DataError, match=r"not a (checkpoint|local path)"):
            job(place)


@pytest.mark.filterwarnings("error:.*is run again")
@pytest.mark.parametrize("search", ["paper", "auto"])
def test_a_fit_resumes_to_the_same_model_and_refuses_other_options(search, tmp_path):
    data = simulate(60, 20, 30, s=5, k=10, rank=2, b=1.0)
    expected = DPPCV(search=search, cv=3).fit(data.X, data.Y).coef_
    DPPCV(search=search, cv=3).fit(data.X, data.Y, checkpoint=tmp_path)
    passes = sorted(tmp_path.glob("pass-*"))
    kept = {path: path.stat().st_mtime_ns for path in passes[: len(passes) // 2]}
    for path in set(passes) - set(kept):
        path.unlink()
    resumed = DPPCV(search=search, cv=3).fit(data.X, data.Y, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed.coef_, expected, atol=1e-10)
    assert kept and all(path.stat().st_mtime_ns == time for path, time in kept.items())
    with pytest.raises(DataError, match=r"other options \(cv\)"):
        DPPCV(search=search, cv=4).fit(data.X, data.Y, checkpoint=tmp_path)
