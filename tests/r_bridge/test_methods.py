"""The bridges to tsvd and rssvd, in real R, against stand-ins of which one calls real glmnet."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import dppflow
import r_bridge
from dppflow import DataError, DPPWarning
from r_bridge import embedded, remedies

SOURCE = Path(__file__).with_name("stand_ins") / "tsvd"


def truncated(C, rank):
    U, d, Vt = np.linalg.svd(C, full_matrices=False)
    return U[:, :rank] * d[:rank] @ Vt[:rank]


def lasso(X, Y, penalty):
    return Lasso(penalty, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, Y).coef_


@pytest.mark.parametrize(("rank", "bic_type"), [(1, 2), (2, 2), (2, 1)])
@pytest.mark.parametrize("source", [None, SOURCE])
def test_glmnet_through_the_bridge_is_scikit_learns_lasso(
    stand_ins, planted, rank, bic_type, source
):
    X, Y = planted
    model = r_bridge.tsvd(X, Y, rank, bic_type, source)
    expected = lasso(X, Y, bic_type / 4)
    assert_allclose(model.coef_, truncated(expected, rank), atol=1e-7)
    assert np.array_equal(model.selected_predictors_, expected.any(axis=0))
    assert np.array_equal(model.selected_responses_, expected.any(axis=1))


def test_the_model_is_like_ours_and_r_prints_nothing(stand_ins, planted, tmp_path, capfd):
    X, Y = planted
    model = r_bridge.tsvd(X, Y.iloc[::-1])
    assert capfd.readouterr() == ("", "")
    assert (model.rank_, model.thresholds_) == (2, [0.25, 0.5])
    predicted = model.predict(X.iloc[:, ::-1])
    assert predicted.columns.equals(Y.columns) and predicted.index.equals(X.index)
    assert model.bic_ == pytest.approx(np.log(((Y - predicted) ** 2).to_numpy().sum()))
    model.save(tmp_path / "model.zarr")
    loaded = dppflow.load(tmp_path / "model.zarr")
    assert isinstance(loaded, r_bridge.RTSVD)
    assert_allclose(loaded.predict(X), predicted, atol=1e-12)


def test_no_component_gives_the_empty_model(stand_ins, planted):
    X, Y = planted
    with pytest.warns(DPPWarning, match="no component .* by tsvd's select_rank"):
        model = r_bridge.tsvd(X, Y.iloc[:, 6:])
    assert not model.coef_.any() and model.thresholds_ is None


@pytest.mark.parametrize(("rank", "n_rounds"), [(1, 1), (2, 4)])
def test_rssvd_gets_its_arguments_and_gives_its_layers(stand_ins, planted, rank, n_rounds):
    X, Y = planted
    expected = truncated(np.linalg.lstsq(X, Y)[0], rank).T / n_rounds
    assert_allclose(r_bridge.rssvd(X, Y, rank, n_rounds).coef_, expected, atol=1e-10)


def test_what_goes_wrong_in_r_is_reported(stand_ins, planted, monkeypatch):
    monkeypatch.setenv("STAND_IN_FAULT", "error")
    with pytest.raises(r_bridge.RError, match="tsvd failed in R: system is computationally"):
        r_bridge.tsvd(*planted, 2)
    for fault, words in (("warning", "something is odd"), ("unconverged", "did not converge")):
        monkeypatch.setenv("STAND_IN_FAULT", fault)
        with pytest.warns(DPPWarning, match=words):
            r_bridge.tsvd(*planted, 2)


def test_a_folder_runs_where_r_rejects_and_on_matrices(stand_ins, planted, monkeypatch):
    monkeypatch.setenv("STAND_IN_FAULT", "matrix_and")
    monkeypatch.setenv("_R_CHECK_LENGTH_1_LOGIC2_", "true")  # R 4.2 then behaves as 4.3 does
    with pytest.raises(r_bridge.RError, match="Pass its R files as source="):
        r_bridge.tsvd(*planted, 2)
    assert r_bridge.tsvd(*planted, 2, source=SOURCE).rank_ == 2


def test_a_folder_gives_its_definitions_and_runs_no_script(stand_ins, planted, tmp_path):
    folder = tmp_path / 'it\'s "here"'
    folder.mkdir()
    (folder / "analysis.r").write_text('result <- stop("a script ran")')
    with pytest.raises(r_bridge.RError, match="defines tsvd_wrapper"):
        r_bridge.tsvd(*planted, 2, source=folder)
    shutil.copy(SOURCE / "R" / "stand_in.R", folder)
    assert r_bridge.tsvd(*planted, 2, source=folder).rank_ == 2
    with pytest.raises(DataError, match="not a folder"):
        r_bridge.tsvd(*planted, 2, source=tmp_path / "absent")


def test_calls_from_many_threads_reach_r_on_one(stand_ins, planted, monkeypatch):
    X, Y = planted
    callers, to_raw = set(), embedded.to_raw

    def watched(message):
        callers.add(threading.get_ident())
        return to_raw(message)

    monkeypatch.setattr(embedded, "to_raw", watched)
    with ThreadPoolExecutor(4) as pool:
        models = list(pool.map(lambda k: r_bridge.tsvd(X, Y * k, 2), range(1, 9)))
    assert len(callers) == 1
    for k, model in enumerate(models, 1):
        assert_allclose(model.coef_, truncated(lasso(X, Y * k, 0.5), 2), atol=1e-6)


def test_worker_processes_start_after_r_and_each_runs_its_own(stand_ins, planted):
    X, Y = planted
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster,
        Client(cluster) as c,
    ):
        workers = list(c.nthreads())
        futures = [
            c.submit(r_bridge.tsvd, X, Y * k, 2, source=SOURCE, workers=workers[k % 2])
            for k in range(1, 7)
        ]
        models = c.gather(futures)
    for k, model in enumerate(models, 1):
        assert_allclose(model.coef_, truncated(lasso(X, Y * k, 0.5), 2), atol=1e-6)


def run_python(code, **variables):
    env = os.environ | {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_ctrl_c_stops_r_and_leaves_it_usable(stand_ins, tmp_path):
    code = f"""
import os, signal, threading, time, numpy, r_bridge
def press():
    while not os.path.exists(os.environ["STAND_IN_SIGN"]):
        time.sleep(0.02)
    os.kill(os.getpid(), signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=press, daemon=True).start()
try:
    r_bridge.tsvd(numpy.eye(3), numpy.eye(3), 1, source={str(SOURCE)!r})
except KeyboardInterrupt:
    print("stopped", r_bridge.why_unavailable(source={str(SOURCE)!r}))
"""
    printed = run_python(code, STAND_IN_FAULT="endless", STAND_IN_SIGN=tmp_path / "running")
    assert printed == "stopped None\n"


def test_a_missing_package_is_named_and_nothing_else_runs(rpy2, planted, monkeypatch):
    def without_packages(function, **arguments):
        assert function == "is_installed"
        return embedded.call(function, package=f"no{arguments['package']}")

    monkeypatch.setattr("r_bridge.methods.call", without_packages)
    with pytest.raises(r_bridge.RError, match=r"tsvd is not installed.*R CMD INSTALL.*source="):
        r_bridge.tsvd(*planted, 2)
    assert "install.packages('rrpack'" in r_bridge.why_unavailable("rssvd")


def test_without_r_the_rest_runs_and_the_bridge_says_why_not(tmp_path):
    code = """
import sys, dppflow, r_bridge
data = dppflow.simulate()
fitted = dppflow.DPP().fit(data.X, data.Y).rank_ > 0
print(fitted, r_bridge.why_unavailable(), "rpy2" in sys.modules)
"""
    printed = run_python(code, PATH=tmp_path, R_HOME="")
    assert printed.startswith("True R is not installed") and printed.endswith(" False\n")


def test_without_rpy2_the_bridge_gives_the_command(need_r, monkeypatch):
    monkeypatch.setitem(sys.modules, "rpy2", None)
    with pytest.raises(r_bridge.RError) as raised:
        embedded.start.__wrapped__()
    assert str(raised.value).startswith("rpy2 is not installed")
    assert str(raised.value).endswith(remedies.install_rpy2(remedies.r_version()))
