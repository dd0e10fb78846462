"""A pass's result as a file: a zip of NumPy arrays, and JSON that says how they are nested.

Reading runs no code that the file names. It makes only plain values and dppflow's frozen
dataclasses, and the zip's checksums show damage.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def write_result(path: Path, stamp: str, result: Any) -> None:
    """Write a result with the ``stamp`` of the pass that made it."""
    arrays: dict[str, Any] = {}
    index = json.dumps({"stamp": stamp, "result": _encoded(result, arrays)})
    with path.open("wb") as file:
        np.savez(file, index=np.frombuffer(index.encode(), np.uint8), **arrays)


def read_result(path: Path) -> tuple[str, Any]:
    """The stamp and the result."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        index = json.loads(arrays["index"].tobytes())
        return index["stamp"], _decoded(index["result"], arrays)


def _encoded(value: Any, arrays: dict[str, NDArray[Any]]) -> Any:
    kind = type(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return ["array" if isinstance(value, np.ndarray) else "scalar", name]
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in _SEQUENCES.values():
        return [kind.__name__, [_encoded(item, arrays) for item in value]]
    if isinstance(value, dict):
        return ["dict", [[_encoded(k, arrays), _encoded(v, arrays)] for k, v in value.items()]]
    if kind is slice:
        return ["slice", [_encoded(part, arrays) for part in (value.start, value.stop, value.step)]]
    if _is_ours(kind):
        parts = {each.name: _encoded(getattr(value, each.name), arrays) for each in fields(value)}
        return ["dataclass", [kind.__module__, kind.__name__, parts]]
    raise TypeError(f"A checkpoint cannot hold a {kind.__module__}.{kind.__name__}.")


def _decoded(entry: Any, arrays: Any) -> Any:
    if not isinstance(entry, list):
        return entry
    tag, content = entry
    if tag in ("array", "scalar"):
        return arrays[content] if tag == "array" else arrays[content][()]
    if tag == "dict":
        return {_decoded(key, arrays): _decoded(item, arrays) for key, item in content}
    if tag == "slice":
        return slice(*(_decoded(part, arrays) for part in content))
    if tag != "dataclass":
        return _SEQUENCES[tag](_decoded(item, arrays) for item in content)
    module, name, parts = content
    kind: Any = getattr(import_module(module), name) if _is_our_module(module) else object
    if not _is_ours(kind):
        raise ValueError(f"it names {module}.{name}, which is not a result of dppflow")
    value = object.__new__(kind)
    for each in fields(kind):
        object.__setattr__(value, each.name, _decoded(parts[each.name], arrays))
    return value


def _is_our_module(name: str) -> bool:
    return name.startswith("dppflow.") and "._" not in name


def _is_ours(kind: Any) -> bool:
    is_class = isinstance(kind, type) and is_dataclass(kind)
    return is_class and kind.__dataclass_params__.frozen and _is_our_module(kind.__module__)


def fingerprint(value: Any) -> str:
    """A hash of a value's content, the same in every process."""
    found = hashlib.sha256()
    stack = [value]
    while stack:
        value = stack.pop()
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            found.update(f"{value.dtype.str}{value.shape}".encode())
            found.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            text, inside = _parts(value)
            found.update(f"{text}:{len(inside)};".encode())
            stack += inside
    return found.hexdigest()


def _parts(value: Any) -> tuple[str, list[Any]]:
    """What a value is, and the values inside it."""
    name = type(value).__name__
    if isinstance(value, list | tuple):
        return "sequence", list(value)
    if isinstance(value, dict):
        return "dict", [item for pair in sorted(value.items(), key=_key_text) for item in pair]
    if isinstance(value, set | frozenset):
        return "set", sorted(map(fingerprint, value))
    if isinstance(value, type | FunctionType | BuiltinFunctionType):
        return f"{value.__module__}.{value.__qualname__}", []
    if isinstance(value, MethodType):
        return name, [value.__func__, value.__self__]
    if isinstance(value, partial):
        return name, [value.func, value.args, value.keywords]
    if isinstance(value, np.random.Generator):
        return name, [value.bit_generator.state]
    if isinstance(value, np.random.RandomState):
        return name, [value.get_state()]
    if hasattr(value, "__dask_graph__"):
        return "lazy", [value.name]
    if hasattr(value, "checkpoint_stamp"):
        return "stamp", [value.checkpoint_stamp]
    if hasattr(value, "tolist"):  # labels
        return "sequence", value.tolist()
    if is_dataclass(value):
        return name, [getattr(value, each.name) for each in fields(value)]
    return (name, [vars(value)]) if hasattr(value, "__dict__") else (repr(value), [])


def _key_text(pair: tuple[Any, Any]) -> str:
    return fingerprint(pair[0])
