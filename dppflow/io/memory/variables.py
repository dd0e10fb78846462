"""Choose one array from a file that holds several."""

from collections.abc import Mapping

from dppflow.errors import DataError
from dppflow.io.memory.sgkit import DOSAGES
from dppflow.io.options import option

_OF_A_CROSS = {"X": "geno", "Y": "pheno"}


def choose_variable(shapes: Mapping[str, tuple[int, ...]], asked: str | None, name: str) -> str:
    """The variable asked for, else the only matrix in ``shapes``, or a cross's part for X or Y."""
    if asked is not None and asked.strip("/") in shapes:
        return asked.strip("/")
    endings = [key for key in shapes if key.endswith(f"/{asked}")]
    if asked is not None and len(endings) == 1:
        return endings[0]
    if not shapes:
        raise DataError(f"{name} holds no numeric array. Check that it is the right file.")
    matrices = [key for key, shape in shapes.items() if len(shape) > 1] or list(shapes)
    if asked is None:
        if len(matrices) == 1:
            return matrices[0]
        parts = {key.rpartition("/")[2]: key for key in matrices}
        wanted = _OF_A_CROSS.get(name.partition(" ")[0])
        if wanted and len(parts) == len(matrices) and {"geno", "pheno"} <= set(parts):
            return parts[wanted]
        for dosage in DOSAGES:
            if dosage in shapes:
                return dosage
    found = ", ".join(f"{key!r} ({' × '.join(map(str, shapes[key]))})" for key in matrices[:12])
    problem = "holds several arrays" if asked is None else f"has no numeric variable {asked!r}"
    raise DataError(f"{name} {problem}. Choose with {option('variable')} from: {found}.")
