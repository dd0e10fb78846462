"""Progress bars, one for each labelled pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from dppflow.runners.resources import IN_TASK

T = TypeVar("T")

_SHOWN = ContextVar("shown", default=False)
_FORMAT = "{desc:<32.32} {percentage:3.0f}% {bar:24} {elapsed}<{remaining}"
_DELAY = 0.2  # seconds; a quicker pass draws nothing


@contextmanager
def show_progress() -> Iterator[None]:
    """Draw a bar on standard error for each pass that runs inside this block."""
    token = _SHOWN.set(True)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def is_shown() -> bool:
    return _SHOWN.get() and not IN_TASK.get()


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], object]]:
    """Give a function to call after each of ``total`` steps."""
    if not (is_shown() and total):
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=_DELAY, bar_format=_FORMAT) as bar:
        yield bar.update


def tracked(label: str, items: Sequence[T]) -> Iterator[T]:
    """Go through items, each of which is a step."""
    with progress(label, len(items)) as advance:
        for item in items:
            yield item
            advance()
