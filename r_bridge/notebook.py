"""The R package's functions inside rpy2's embedded R, with this process as their Python."""

from functools import cache
from typing import Any

from dppflow import __version__
from r_bridge.embedded import from_raw, source, start, to_raw
from r_bridge.remedies import PACKAGE

# Does with an environment of sourced files what library() does with the package.
_ATTACH = """function(home, package, serve, version) {
  home$state$serve <- serve
  home$state$version <- version
  declared <- parseNamespaceFile(basename(package), dirname(package))
  for (i in seq_len(nrow(declared$S3methods))) {
    method <- declared$S3methods[i, 1:2]
    registerS3method(method[1], method[2], home[[paste(method, collapse = ".")]], globalenv())
  }
  if ("dppflow" %in% search()) detach("dppflow")
  exported <- setdiff(declared$exports, "dpp_python")
  attach(mget(exported, home), name = "dppflow", warn.conflicts = FALSE)
  NULL
}"""


def expose() -> None:
    """Define ``dpp``, ``cv.dpp`` and their methods in rpy2's R, as for ``%%R`` cells.

    Neither reticulate nor the R package need be installed. Fits use the current Dask client.
    """
    r = start()
    with r.openrlib.rlock:
        home = source(*sorted((PACKAGE / "R").glob("*.R")))
        r.evalr(_ATTACH, envir=r.baseenv)(home, str(PACKAGE), _callback(), __version__)


@cache  # R holds no reference that would keep the Python function alive
def _callback() -> Any:
    from r_bridge.service import serve

    return start().rternalize(lambda message: to_raw(serve(from_raw(message))))
