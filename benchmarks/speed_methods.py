"""Time one method on one job of the speed benchmark, in a process of its own.

    python speed_methods.py METHOD FOLDER

FOLDER holds job.json and the job's matrices as column-major doubles; result.json is written there.
A file named running is there during each timed run, so that the caller can cut it off.
Imports are local, because the path solvers' environment has no dppflow.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

Array = np.ndarray
SAME_OBJECTIVE = 1e-6  # the relative excess over the optimum that every path solver must reach
_REPEAT_FOR = 2.0  # seconds; the best of the runs counts


def our_path(X: Array, Y: Array, lams: Array, tol: float) -> Callable[[], Any]:
    from dppflow.core.solver.solve import Design, Penalty, solve

    design, solution, solutions = Design(X), None, []
    for lam in lams:
        solution = solve(design, Y, Penalty(lam), tol=tol, max_iter=100_000, start=solution)
        solutions.append(solution)

    def dense() -> Array:
        path = np.zeros((len(lams), X.shape[1], Y.shape[1]))
        for B, each in zip(path, solutions, strict=True):
            B[each.rows] = each.values
        return path

    return dense


def adelie_path(X: Array, Y: Array, lams: Array, tol: float) -> Callable[[], Any]:
    import adelie

    state = adelie.grpnet(
        X,
        adelie.glm.multigaussian(np.ascontiguousarray(Y)),
        penalty=np.ones(X.shape[1]),
        lmda_path=lams / Y.size,
        tol=tol,
        intercept=False,
        early_exit=False,
        progress_bar=False,
    )
    return lambda: state.betas.toarray().reshape(len(lams), X.shape[1], Y.shape[1])


def skglm_path(X: Array, Y: Array, lams: Array, tol: float) -> Callable[[], Any]:
    from skglm import MultiTaskLasso

    model, path = MultiTaskLasso(tol=tol, fit_intercept=False, warm_start=True), []
    for lam in lams:
        path.append(model.set_params(alpha=lam / len(X)).fit(X, Y).coef_.T.copy())
    return lambda: path


def sklearn_path(X: Array, Y: Array, lams: Array, tol: float) -> Callable[[], Any]:
    from sklearn.linear_model import lasso_path

    path = lasso_path(X, Y, alphas=lams / len(X), tol=tol, max_iter=100_000, copy_X=False)[1]
    return lambda: path.T


PATHS = {
    "dppflow": our_path,
    "adelie": adelie_path,
    "skglm": skglm_path,
    "scikit-learn": sklearn_path,
}


def estimator(method: str, job: dict[str, Any]) -> Any:
    from sklearn.linear_model import MultiTaskLassoCV

    import dppflow
    import r_bridge

    return {
        "dppflow, paper": lambda: dppflow.DPPCV(search="paper"),
        "dppflow, auto": lambda: dppflow.DPPCV(),
        "MultiTaskLassoCV": lambda: MultiTaskLassoCV(alphas=10, eps=0.05, cv=5),
        "tsvd": lambda: r_bridge.RTSVD(job["rank"], source=job["tsvd_source"]),
        "rssvd": lambda: r_bridge.RSSVD(job["rank"]),
    }[method]()


def objectives(X: Array, Y: Array, lams: Array, path: Any) -> Array:
    losses = [np.sum((Y - X @ B) ** 2) / 2 for B in path]
    return losses + lams * np.linalg.norm(path, axis=2).sum(axis=1)


def timed(run: Callable[[], Any], job: dict[str, Any]) -> tuple[float, Any]:
    now = time.process_time if job["clock"] == "cpu" else time.perf_counter
    running = job["folder"] / "running"
    running.touch()
    start = now()
    result = run()
    seconds = now() - start
    running.unlink()
    return seconds, result


def best_time(run: Callable[[], Any], job: dict[str, Any], first: float) -> float:
    times = [first]
    while sum(times) < _REPEAT_FOR and len(times) < 50:
        times.append(timed(run, job)[0])
    return min(times)


def time_path(method: str, job: dict[str, Any], X: Array, Y: Array) -> dict[str, Any]:
    """Tighten the solver's own tolerance, a power of ten at a time, until it is accurate enough."""
    lams = np.array(job["lams"])
    PATHS[method](X[:, :50], Y, lams / 4, 1e-4)  # load and compile
    for tol in 10.0 ** -np.arange(1, 16):
        run = partial(PATHS[method], X, Y, lams, tol)
        seconds, path = timed(run, job)
        excess = float(np.max(objectives(X, Y, lams, path()) / job["optima"] - 1))
        if excess <= SAME_OBJECTIVE:
            seconds = best_time(run, job, seconds)
            return {"seconds": seconds, "error": excess, "note": f"tol {tol:.0e}"}
    raise SystemExit(f"the objective stayed {excess:.1e} above the optimum")


def time_fit(method: str, job: dict[str, Any], X: Array, Y: Array) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    small = rng.standard_normal((30, 6))
    warm_up = small[:, :4].cumsum(axis=1) * 3 + rng.standard_normal((30, 4))
    estimator(method, job | {"rank": 1}).fit(small, warm_up)  # load and compile
    run = partial(estimator(method, job).fit, X, Y)
    seconds, model = timed(run, job)
    new_X, new_Y = (read(job, name) for name in ("new_X", "new_Y"))
    error = float(np.mean((model.predict(new_X) - new_Y) ** 2))
    return {"seconds": best_time(run, job, seconds), "error": error}


def read(job: dict[str, Any], name: str) -> Array:
    return np.fromfile(job["folder"] / name).reshape((-1, job[name]), order="F")


def main() -> None:
    method, folder = sys.argv[1], Path(sys.argv[2])
    warnings.simplefilter("ignore")
    job = json.loads((folder / "job.json").read_text()) | {"folder": folder}
    X, Y = (read(job, name) for name in "XY")
    result = (time_path if method in PATHS else time_fit)(method, job, X, Y)
    (folder / "result.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main()
