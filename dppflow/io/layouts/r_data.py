"""R's .rds and .RData, without R. What lies in a list is named by its path, as ``mice/x``."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dppflow.io.formats.foreign import refusal
from dppflow.io.founders import from_genoprob
from dppflow.io.labels import as_text
from dppflow.io.layouts.data_frames import from_pandas, with_ids
from dppflow.io.layouts.objects import from_object
from dppflow.io.layouts.rqtl import cross_sexes, phenotype_cube
from dppflow.io.memory.arrays import from_array
from dppflow.io.memory.variables import choose_variable
from dppflow.io.missing import many_strains, without_partial
from dppflow.io.options import Options, open_binary, require
from dppflow.io.sex import without_male_hets
from dppflow.io.sites import UNKNOWN, Sites
from dppflow.io.table import Cube


def read_r(location: str, name: str, options: Options) -> Cube:
    found = _load(location, name, options)
    if isinstance(found, pd.DataFrame):
        if found.attrs.get("cross") and any(kind.kind not in "biuf" for kind in found.dtypes):
            return phenotype_cube(_with_cross_ids(found), name)
        return replace(from_pandas(found, name, options), numbered=False)
    if isinstance(found, _Genome | _Probabilities):
        return found.cube(name)
    if isinstance(found, SimpleNamespace):
        labels = tuple(None if each is None else as_text(each) for each in found.Dimnames)
        return replace(from_object(_sparse(found), name, options), labels=labels)
    if isinstance(found, xr.DataArray):
        return _from_matrix(found, name)
    return (
        from_object(found, name, options)
        if isinstance(found, np.ndarray)
        else from_array(found, name)
    )


def _with_cross_ids(phenotypes: pd.DataFrame) -> pd.DataFrame:
    """R/qtl keeps ids among the phenotypes."""
    ids = [key for key in phenotypes.columns if key.lower() == "id"]
    return phenotypes.set_index(ids[0]) if ids else phenotypes


def _from_matrix(found: xr.DataArray, name: str) -> Cube:
    labels = tuple(as_text(found[dim].data) if dim in found.coords else None for dim in found.dims)
    dims = tuple(None if str(dim).startswith("dim_") else str(dim) for dim in found.dims)
    return Cube(from_array(found.data, name).values, labels, dims)


def r_frame(location: str, name: str, options: Options) -> pd.DataFrame:
    found = _load(location, name, options)
    if isinstance(found, xr.DataArray):
        found = found.to_pandas().rename_axis(None)
    return with_ids(pd.DataFrame(found), name, options.ids)


def _load(location: str, name: str, options: Options) -> Any:
    rdata = require("rdata", "rdata", name)
    extension = ".rds" if location.lower().endswith(".rds") else ".rda"
    with warnings.catch_warnings(), open_binary(location) as file:
        warnings.simplefilter("ignore")  # of classes that it leaves as plain lists
        parsed = rdata.parser.parse_data(file.read(), extension=extension)
        _keep_repeated_names(parsed.object)
        encoding = options.encoding or parsed.extra.encoding or "utf-8"
        try:
            classes = rdata.conversion.DEFAULT_CLASS_MAP | {"calc_genoprob": _Probabilities}
            classes |= {kind: partial(_with_kind, kind) for kind in ("f2", "bc", "bcsft")}
            contents = rdata.conversion.convert(parsed, classes, default_encoding=encoding)
        except Exception as error:
            if _has_s4(parsed.object):
                raise refusal("bioconductor", location, name) from error
            raise
    objects = dict(_walk(contents, ""))
    if not objects and _has_s4(parsed.object):
        raise refusal("bioconductor", location, name)
    shapes = {
        path: tuple(each.Dim) if isinstance(each, SimpleNamespace) else each.shape
        for path, each in objects.items()
    }
    asked = options.variable and options.variable.replace("$", "/")
    return objects[choose_variable(shapes, asked, name)]


def _has_s4(node: Any) -> bool:
    """Whether a file's object, or one in its list, is of an S4 class."""
    kind = node.info.type.name
    return kind == "S4" or (kind in ("VEC", "LIST") and any(map(_has_s4, node.value)))


def _keep_repeated_names(root: Any) -> None:
    """Mark a list's repeated names apart: rdata makes a dict of it, which would lose columns."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.info.type.name not in ("VEC", "LIST"):
            continue
        waiting += node.value
        attribute = node.attributes
        while attribute is not None and attribute.info.type.name == "LIST":
            if (attribute.tag.referenced_object or attribute.tag).value.value == b"names":
                seen = set()
                for position, label in enumerate(attribute.value[0].value):
                    if label.value in seen:
                        label.value = (label.value or b"") + f"\0{position}".encode()
                    seen.add(label.value)
            attribute = attribute.value[1]


def _walk(
    value: Any, path: str, cross: Mapping[str, Any] | None = None
) -> Iterator[tuple[str, Any]]:
    if isinstance(value, pd.DataFrame):
        frame = _plain_frame(value)
        frame.attrs["cross"] = cross is not None and value is cross.get("pheno")
        yield path, frame
    elif isinstance(value, np.ndarray | xr.DataArray | pd.Categorical | _Probabilities):
        yield path, value
    elif isinstance(value, SimpleNamespace):
        if list(getattr(value, "class", ()))[:1] in (["dgCMatrix"], ["lgCMatrix"]):
            yield path, value
    elif isinstance(value, Mapping) and _is_genome(value):
        yield path, _Genome(value, cross or {})
    elif isinstance(value, Mapping | list):
        genome = value.get("geno") if isinstance(value, Mapping) else None
        cross = value if isinstance(genome, Mapping) and _is_genome(genome) else None  # type: ignore[assignment]
        for key, each in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _walk(each, f"{path}/{key}".lstrip("/"), cross)


@dataclass(frozen=True)
class _Genome:
    """The genotypes of an R/qtl cross, by chromosome. They keep its codes 1, 2 and 3."""

    chromosomes: Mapping[str, Any]
    cross: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, int]:
        shapes = [each["data"].shape for each in self.chromosomes.values()]
        return shapes[0][0], sum(width for _, width in shapes)

    def cube(self, name: str) -> Cube:
        parts = [each["data"] for each in self.chromosomes.values()]
        if any(np.ndim(each["map"]) == 2 for each in self.chromosomes.values()):
            raise many_strains(name)  # only a four-way cross has a map for each sex
        cube = _from_matrix(xr.concat(parts, parts[0].dims[1]), name)
        values, notes = without_partial(cube.values, name)
        phenotypes = pd.DataFrame(self.cross.get("pheno"))
        ids = _with_cross_ids(phenotypes).index
        labels = (as_text(ids) if ids.name else cube.labels[0], cube.labels[1])
        chromosome = np.repeat(list(self.chromosomes), [part.shape[1] for part in parts])
        sites = Sites.of(chromosome, np.full(len(chromosome), UNKNOWN))
        cube = Cube(values, labels, sample_axis=0, notes=notes, sites=sites, codes_known=True)
        if "\0kind" not in self.cross:  # a line's X is the same in both sexes
            return replace(cube, sexes=np.zeros((len(values), 2)))
        sexes = cross_sexes(phenotypes)
        if sexes is not None and self.cross["\0kind"] != "bc":  # on X, such a female's 1 is BB
            turned = np.outer((sexes == (0, 1)).all(axis=1), sites.chromosome == "X")
            values[turned & (values == 1)] = 3
        return without_male_hets(replace(cube, sexes=sexes), name, low=1)


def _with_kind(kind: str, cross: Mapping[str, Any], attributes: Any) -> dict[str, Any]:
    return {**cross, "\0kind": kind}


@dataclass(frozen=True)
class _Probabilities:
    """What R/qtl2's ``calc_genoprob`` returns."""

    chromosomes: Mapping[str, xr.DataArray]
    attributes: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        shapes = [each.shape for each in self.chromosomes.values()]
        return *shapes[0][:2], sum(shape[-1] for shape in shapes)

    def cube(self, name: str) -> Cube:
        parts = {str(key): _from_matrix(each, name) for key, each in self.chromosomes.items()}
        maps = (each.to_series().items() for each in self.attributes.get("pmap", {}).values())
        return from_genoprob(parts, {key: place for each in maps for key, place in each}, name)


def _is_genome(value: Mapping[str, Any]) -> bool:
    """The genotypes of an R/qtl cross are a list of chromosomes, which belong side by side."""
    return bool(value) and all(
        isinstance(each, Mapping) and isinstance(each.get("data"), xr.DataArray) and "map" in each
        for each in value.values()
    )


def _plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    automatic = isinstance(frame.index, pd.RangeIndex)  # R's row numbers, which name nothing
    frame = frame.reset_index(drop=True) if automatic else frame.set_axis(as_text(frame.index))
    return frame.rename(columns=lambda label: str(label).partition("\0")[0])


def _sparse(matrix: SimpleNamespace) -> Any:
    from scipy.sparse import csc_array

    values = np.ma.filled(matrix.x.astype(np.float64), np.nan)
    sparse = csc_array((values, matrix.i, matrix.p), shape=tuple(matrix.Dim))
    sparse.check_format(full_check=True)
    return sparse
