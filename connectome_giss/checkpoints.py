"""The places in a long fit at which it can say how far it is, or be stopped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

WORK_BETWEEN_CHECKPOINTS = 10**10  # Multiplications, which take about a second.
Listener = Callable[[str], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def checkpoint(place: str) -> None:
    """Tell any listener where the fit is. What the listener raises ends the fit."""
    if listener := _listener.get():
        listener(place)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
