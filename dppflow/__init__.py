"""Two-way sparse reduced-rank regression by Double Projected Penalization.

Names load on first use, so that ``dppflow --help`` does not wait for the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dppflow._version import __version__
from dppflow.errors import DataError, DPPWarning

if TYPE_CHECKING:
    from dppflow.estimators.dpp import DPP
    from dppflow.estimators.dppcv import DPPCV
    from dppflow.estimators.dppmap import DPPMap
    from dppflow.estimators.loading import load
    from dppflow.estimators.permutation import permutation_test
    from dppflow.estimators.scan import scan
    from dppflow.estimators.stability import stability_selection
    from dppflow.io.reading import read
    from dppflow.simulation import simulate
    from dppflow.studies.study import simulate_study

__all__ = [
    "DPP",
    "DPPCV",
    "DPPMap",
    "DPPWarning",
    "DataError",
    "__version__",
    "load",
    "permutation_test",
    "read",
    "scan",
    "simulate",
    "simulate_study",
    "stability_selection",
]

_HOMES = {
    "DPP": "estimators.dpp",
    "DPPCV": "estimators.dppcv",
    "DPPMap": "estimators.dppmap",
    "load": "estimators.loading",
    "permutation_test": "estimators.permutation",
    "read": "io.reading",
    "scan": "estimators.scan",
    "simulate": "simulation",
    "simulate_study": "studies.study",
    "stability_selection": "estimators.stability",
}
_PACKAGES = ("baselines", "calcium", "report", "theory")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"dppflow.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dppflow' has no attribute {name!r}")
    return getattr(import_module(f"dppflow.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
