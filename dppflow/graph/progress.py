"""Progress bars, one for each labelled pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], object]]:
    """Give a function to call after each of ``total`` steps."""
    if not _SHOWN.get():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=_DELAY, bar_format=_FORMAT) as bar:
        yield bar.update
