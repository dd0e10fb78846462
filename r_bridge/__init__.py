"""Bridges between dppflow and R.

The names here call R through rpy2, which loads on their first call. The R package in ``rpkg``
calls Python through ``service``, and never loads rpy2.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from r_bridge.embedded import RError
    from r_bridge.methods import RSSVD, RTSVD, rssvd, tsvd, why_unavailable
    from r_bridge.notebook import expose

__all__ = ["RSSVD", "RTSVD", "RError", "expose", "rssvd", "tsvd", "why_unavailable"]

_HOMES = {"RError": "embedded", "expose": "notebook"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'r_bridge' has no attribute {name!r}")
    return getattr(import_module(f"r_bridge.{_HOMES.get(name, 'methods')}"), name)


def __dir__() -> list[str]:
    return __all__
