"""How the kernels are compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])

# Given a plain 0, Numba would compile a step once more, for that very number.
ZERO: Any = np.int64(0)

_OF_A_STEP: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Function) -> Function:
    """Compile on first use, without the GIL, and keep the code on disk where that is possible."""
    # Numba's cache watches only the function's own file, and not those of the steps it inlines.
    # And two kinds of processor that save at once can end up with each other's code.
    function.__qualname__ += f"_{_digest_of_sources_and_processor()}"
    dispatcher: Any = njit(nogil=True, error_model="numpy")(function)
    try:
        dispatcher.enable_caching()
    except RuntimeError:  # No folder is writable, as in a read-only container.
        return cast(Function, dispatcher)
    save, load = dispatcher._cache.save_overload, dispatcher._cache.load_overload

    def load_if_whole(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # Unpickling what a crash left can raise anything.
            with suppress(OSError):
                dispatcher._cache.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(Exception):  # A full quota or a broken index must not fail the fit.
            save(*arguments)

    dispatcher._cache.save_overload = save_if_possible
    dispatcher._cache.load_overload = load_if_whole
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """Compile a step of a kernel. It allocates nothing, so it needs no reference counts."""
    return cast(Function, njit(forceinline=True, **_OF_A_STEP)(function))


def shared(function: Function) -> Function:
    """The same for a long step with several callers, which would each compile it again."""
    return cast(Function, njit(**_OF_A_STEP)(function))


@cache
def _digest_of_sources_and_processor() -> int:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    processor = repr(cpu_target.target_context.codegen().magic_tuple()).encode()
    return zlib.crc32(processor + b"".join(source.read_bytes() for source in sources))
