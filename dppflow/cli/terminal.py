"""What the commands print: results on standard output, all else on standard error."""

import json
import math
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def one_line(text: str) -> str:
    """Text that stays on its line. Control characters in users' names cannot steer a terminal."""
    text = " ".join(text.split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(kind: str, message: str) -> None:
    """Print an error or a warning."""
    print(f"dppflow: {kind}: {one_line(message)}", file=sys.stderr)


def task_bar(label: str) -> AbstractContextManager[Any]:
    """On a terminal, draw a bar for each Dask graph that this process's threads compute."""
    if not sys.stderr.isatty():
        return nullcontext()
    from tqdm.dask import TqdmCallback
    from tqdm.std import tqdm

    return TqdmCallback(tqdm_class=tqdm, desc=label, leave=False, delay=0.2, unit="task")


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    """Print names and values in two columns."""
    facts = list(facts)
    width = max(len(name) for name, _ in facts)
    print_text("\n".join(f"{name:<{width}}  {one_line(value)}" for name, value in facts))


def print_result(as_json: bool, values: dict[str, Any], facts: dict[str, str]) -> None:
    """End a command: with its values if ``--json`` was given, and else with its facts."""
    if as_json:
        print_json(values)
    else:
        print_facts(facts.items())


def print_text(text: str) -> None:
    """Print, with a question mark for each character that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def print_json(value: Any) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_strict(value), indent=2, default=str, allow_nan=False))


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
