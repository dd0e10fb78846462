"""Zarr arrays that the user opened with xarray or Dask: guard them, and undo xarray's masking.

The user's objects are never changed. Whatever is not recognised inside them is left as it is.
"""

import copy
import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dppflow.io.packing import zero_fill


@dataclass
class _Guarding:
    name: str
    notes: list[str] = field(default_factory=list)

    def source(self, value: Any) -> Any:
        """A Zarr array, or xarray's lazy wrappers around one, with that array guarded."""
        library = type(value).__module__.partition(".")[0]
        if library == "zarr" and isinstance(value, sys.modules["zarr"].Array):
            return self._array(value)
        if library == "xarray":
            for slot in ("_array", "array"):
                inner = getattr(value, slot, None)
                if (replacement := self.source(inner)) is not inner:
                    value = copy.copy(value)
                    setattr(value, slot, replacement)
                    break
        return value

    def _array(self, array: Any) -> Any:
        from dppflow.io.stores.access import node_at, portable
        from dppflow.io.stores.guard import guarded, unreachable
        from dppflow.io.stores.layout import matrix_version

        current = node_at(portable(array.store), array.path)
        if current is None:
            raise unreachable(self.name, f"the metadata of {array.path or 'its array'}")
        if current.shape != array.shape:
            self.notes.append(
                f"The store of {self.name} now has the shape {current.shape}, but it was opened as "
                f"{array.shape}, perhaps from stale consolidated metadata. To use it as it is, "
                "pass its path, or open it with consolidated=False."
            )
        found = guarded(array, self.name, complete=matrix_version(array, self.name) > 0)
        self.notes += found.notes
        return found.array

    def layer(self, layer: Any) -> Any:
        """Dask keeps an array's source under a key of its own, or as an argument of each task."""
        from dask.blockwise import Blockwise
        from dask.highlevelgraph import MaterializedLayer

        if isinstance(layer, Blockwise):
            indices = [(self.source(value), index) for value, index in layer.indices]
            if any(new[0] is not old[0] for new, old in zip(indices, layer.indices, strict=True)):
                layer = copy.copy(layer)
                layer.indices = tuple(indices)
                vars(layer).pop("_cached_dict", None)
        elif isinstance(layer, MaterializedLayer) and len(layer) == 1:
            ((key, value),) = layer.items()
            if (replacement := self.source(value)) is not value:
                return MaterializedLayer({key: replacement}, layer.annotations)
        return layer


def guard_dask(values: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """A Dask array with the same values, whose Zarr sources are guarded, and notes on those."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    guarding, graph = _Guarding(name), values.dask
    layers = {key: guarding.layer(layer) for key, layer in graph.layers.items()}
    if any(layer is not graph.layers[key] for key, layer in layers.items()):
        graph = HighLevelGraph(layers, graph.dependencies)
        values = da.Array(graph, values.name, values.chunks, meta=values._meta)
    return values, tuple(dict.fromkeys(guarding.notes))


def guard_xarray(array: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """The same for a DataArray that is lazy without Dask."""
    guarding, source = _Guarding(name), array.variable._data
    if (replacement := guarding.source(source)) is not source:
        array = array.copy(deep=False)
        array.variable._data = replacement
    return array, tuple(guarding.notes)


def with_zeros_unmasked(array: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """xarray takes Zarr 2's default fill value for a mark of missing values: each 0 is NaN."""
    encoding = array.encoding
    if "compressors" not in encoding or "serializer" in encoding:
        return array, ()
    attributes = encoding | array.attrs  # the latter if opened with mask_and_scale=False
    if attributes.get("_FillValue") != 0 or np.ravel(attributes.get("missing_value"))[0] == 0:
        return array, ()
    is_missing, notes = zero_fill(attributes, name)
    if is_missing:
        return array, notes
    if "_FillValue" in array.attrs:
        array = array.copy(deep=False)
        del array.attrs["_FillValue"]
        return array, notes
    if np.dtype(encoding.get("dtype")).kind == "f" or "missing_value" in encoding:
        notes += (
            f"xarray made every 0 in {name} a NaN, as its store's fill value is 0, so every NaN "
            "was read as 0. If it has missing values too, pass the store's path.",
        )
    return array.fillna(0), notes
