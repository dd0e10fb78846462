"""tensorQTL's scan of every pair on the CPU, in the manner of mapping_matrixeqtl.R.

python mapping_tensorqtl.py FOLDER N THRESHOLD
"""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from tensorqtl import trans


def main(folder: str, n: str, threshold: str) -> None:
    genotypes, phenotypes = (
        pd.DataFrame(
            np.fromfile(Path(folder, f"{name}.{dtype}"), dtype).reshape(int(n), -1).T.copy()
        ).rename(index=str)
        for name, dtype in (("X", "int8"), ("Y", "float32"))
    )
    start = time.perf_counter()
    pairs = trans.map_trans(
        genotypes,
        phenotypes,
        pval_threshold=float(threshold),
        maf_threshold=0,
        batch_size=500,  # the default, 20,000, is for a GPU's memory
        verbose=False,
    )
    seconds = time.perf_counter() - start
    versions = f"{version('tensorqtl')} on torch {version('torch')}"
    print(json.dumps({"seconds": seconds, "pairs": len(pairs), "version": versions}))


if __name__ == "__main__":
    main(*sys.argv[1:])
