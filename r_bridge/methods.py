"""The R packages tsvd and rrpack, as estimators that look like ``DPP``."""

from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from dppflow.baselines.dense import DenseRegressor, Factorization
from dppflow.core.arrays import Floats
from dppflow.errors import DataError
from dppflow.estimators import options
from r_bridge.embedded import RError, call
from r_bridge.remedies import GET_TSVD, install_package

Folder = str | PathLike[str] | None

_NO_BIC = 100_000  # what tsvd reports when every point of its grid has failed


class RTSVD(DenseRegressor):
    """The original R code of thresholding SVD regression (Ma, Xiao and Wong 2014).

    Parameters
    ----------
    rank : int, optional
        The number of layers. None takes the package's own ``select_rank``.
    bic_type : {1, 2}
        The package's ``BICtype``.
    source : path, optional
        A folder of the package's R files, where it is not installed. They run as R code.
    fit_intercept, standardize : bool
        As in ``DPP``. The package does neither, so both are off unless asked for.

    Attributes
    ----------
    thresholds_, bic_
        The two thresholds that the package chose and their BIC; None if it had nothing to fit.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        bic_type: int = 2,
        source: Folder = None,
        fit_intercept: bool = False,
        standardize: bool = False,
    ) -> None:
        super().__init__(rank, fit_intercept=fit_intercept, standardize=standardize)
        self.bic_type = bic_type
        self.source = source

    def _check_options(self) -> None:
        super()._check_options()
        if self.bic_type not in (1, 2):
            raise DataError(f"bic_type must be 1 or 2, not {self.bic_type!r}.")
        _require("tsvd", self.source)

    def fit(self, X: Any, y: Any, *, covariates: Any = None, join: str = "exact") -> Self:
        """Fit the model. X, y, ``covariates`` and ``join`` are as in ``DPP.fit``."""
        self.thresholds_: list[float] | None = None
        self.bic_: float | None = None
        return super().fit(X, y, covariates=covariates, join=join)

    def _own_rank(self, X: Floats, Y: Floats) -> tuple[int, str]:
        reply = _run("tsvd", "tsvd_rank", x=X, y=Y, source=_folder(self.source))
        return int(reply["value"]), "tsvd's select_rank"

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        options = {"rank": rank, "bic_type": self.bic_type, "source": _folder(self.source)}
        reply = _run("tsvd", "fit_tsvd", x=X, y=Y, **options)
        self.thresholds_ = np.ravel(reply["value"]["thresholds"]).tolist()
        self.bic_ = float(reply["value"]["bic"])
        B, V, notes = _factors("tsvd", reply)
        if self.bic_ == _NO_BIC:
            notes.append("tsvd failed at every threshold of its grid. The rank may be too high.")
        if any("fails to converge" in line for line in reply["output"]):
            notes.append("tsvd did not converge in one of its two runs. A lower rank may help.")
        return B, V, notes


class RSSVD(DenseRegressor):
    """``rssvd`` of the R package rrpack: EEA and iEEA (Chen, Chan and Stenseth 2012).

    Parameters
    ----------
    rank : int, optional
        The number of layers to start with. None takes the rank that ``DPP`` would.
    n_rounds : int
        The package's ``niter.eea``: 1 is EEA, and more is iEEA.
    fit_intercept, standardize : bool
        As in ``DPP``. The package does neither, so both are off unless asked for.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        n_rounds: int = 1,
        fit_intercept: bool = False,
        standardize: bool = False,
    ) -> None:
        super().__init__(rank, fit_intercept=fit_intercept, standardize=standardize)
        self.n_rounds = n_rounds

    def _check_options(self) -> None:
        super()._check_options()
        options.whole("n_rounds", self.n_rounds)
        _require("rssvd", None)

    def _factorize(self, X: Floats, Y: Floats, rank: int) -> Factorization:
        reply = _run("rssvd", "fit_rssvd", x=X, y=Y, rank=rank, n_rounds=self.n_rounds)
        return _factors("rssvd", reply)


def tsvd(
    X: Any, Y: Any, rank: int | None = None, bic_type: int = 2, source: Folder = None
) -> RTSVD:
    """Fit the original tsvd to X and Y as they are. See ``RTSVD``, which can also centre them."""
    return RTSVD(rank, bic_type=bic_type, source=_folder(source)).fit(X, Y)


def rssvd(X: Any, Y: Any, rank: int | None = None, n_rounds: int = 1) -> RSSVD:
    """Fit rrpack's rssvd to X and Y as they are. See ``RSSVD``, which can also centre them."""
    return RSSVD(rank, n_rounds=n_rounds).fit(X, Y)


def why_unavailable(method: str = "tsvd", source: Folder = None) -> str | None:
    """What stops ``"tsvd"`` or ``"rssvd"`` from running here, and the way out; or None."""
    if method not in ("tsvd", "rssvd"):
        raise DataError(f"method is {method!r}. Use 'tsvd' or 'rssvd'.")
    try:
        _require(method, source)
    except RError as error:
        return str(error)
    return None


def _folder(source: Folder) -> str | None:
    if source is None:
        return None
    folder = Path(source).expanduser().absolute()
    if not folder.is_dir():
        raise DataError(f"source is {folder}, which is not a folder. Pass that of tsvd's R files.")
    return str(folder)


def _require(method: str, source: Folder) -> None:
    folder = _folder(source)
    packages = ["rrpack"] if method == "rssvd" else ["MASS", "glmnet"] if folder else ["tsvd"]
    for package in packages:
        if not call("is_installed", package=package)["value"]:
            way = GET_TSVD if package == "tsvd" else f"Install it: {install_package(package)}"
            raise RError(f"The R package {package} is not installed. {way}")
    if method == "tsvd":
        _run("tsvd", "check_tsvd", source=folder)


def _run(method: str, function: str, **arguments: Any) -> dict[str, Any]:
    try:
        return call(function, **arguments)
    except RError as error:
        cause = " ".join(str(error).split()).rstrip(".")
    way = ""
    if "logical(1)" in cause:
        way = " R 4.3 and later reject tsvd's use of &&. Pass its R files as source= to allow it."
    elif "rank" in arguments:
        way = f" It was given rank {arguments['rank']}; a lower one may help."
    raise RError(f"{method} failed in R: {cause}.{way}")


def _factors(method: str, reply: dict[str, Any]) -> tuple[Floats, Floats, list[str]]:
    layers = reply["value"]
    B, V = layers["u"] * layers["d"], layers["v"]
    if not (np.isfinite(B).all() and np.isfinite(V).all()):
        raise RError(f"{method} returned values that are not finite. A lower rank may help.")
    return B, V, [f"{method} warned in R: {text}" for text in reply["warnings"][:5]]
