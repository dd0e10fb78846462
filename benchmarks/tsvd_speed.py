"""Time our TSVD against the original R code, on the two designs of the paper's tables.

    python benchmarks/tsvd_speed.py [--source FOLDER]

Both run in this process on one thread, after a fit that loads them. Times are CPU seconds.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import r_bridge
from dppflow import DPPWarning, simulate
from dppflow.baselines import TSVD

TARGET = 10
DESIGNS: dict[str, dict[str, Any]] = {
    "Table 1": {"n": 30, "p": 100, "m": 50, "s": 15, "k": 10, "rank": 2, "b": 1.0},
    "Table 2": {"n": 100, "p": 25, "m": 50, "s": 15, "k": 25, "rank": 5, "b": 0.4},
}


def timed(model: Any, data: Any) -> float:
    start = time.process_time()
    model.fit(data.X, data.Y)
    return time.process_time() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--source", help="a folder of tsvd's R files, if it is not installed")
    parser.add_argument("--replications", type=int, default=5)
    args = parser.parse_args()
    if reason := r_bridge.why_unavailable("tsvd", args.source):
        parser.error(reason)
    warnings.simplefilter("ignore", DPPWarning)
    threadpool_limits(1)

    def pair(rank: int) -> tuple[Any, Any]:
        ours = TSVD(rank, fit_intercept=False, standardize=False)
        return ours, r_bridge.RTSVD(rank, source=args.source)

    for model in pair(1):
        timed(model, simulate(20, 5, 5, s=2, k=2, rank=1, b=3))
    ratios = []
    print("design   R (s)  ours (s)  ratio  same supports  largest difference")
    for name, design in DESIGNS.items():
        seconds, same, difference = np.zeros(2), 0, 0.0
        for seed in range(args.replications):
            data, (ours, theirs) = simulate(**design, random_state=seed), pair(design["rank"])
            seconds += np.array([timed(theirs, data), timed(ours, data)]) / args.replications
            same += np.array_equal(ours.coef_ != 0, theirs.coef_ != 0)
            difference = max(difference, np.abs(ours.coef_ - theirs.coef_).max())
        ratios.append(seconds[0] / seconds[1])
        print(
            f"{name} {seconds[0]:6.2f} {seconds[1]:9.3f} {ratios[-1]:6.1f} "
            f"{f'{same} of {args.replications}':>14} {difference:19.1e}"
        )
    return int(min(ratios) < TARGET)


if __name__ == "__main__":
    raise SystemExit(main())
