"""How the inner loops are compiled by Numba. They allocate nothing, and round every bound to its safe side.

Numba renews its cache only when a loop's own file changes, so a loop calls nothing from another file.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

# Of the sum of the terms' sizes: covers the rounding of a sum of 250 products.
SLACK = 2.0**-45
# Stand-ins for infinity, whose products with 0 are 0. A value past FAR is unbounded.
FAR, HUGE = 1e100, 1e150

_SIGNATURES: dict[Any, tuple[Any, ...]] = {}

# Without reference counts or wrappers that nothing calls, the loops compile and run faster.
_LEAN: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {**_LEAN, "forceinline": True, "no_cpython_wrapper": True}

inner = numba.njit(**_INLINED)


def compiled(arguments: str) -> Callable[[Callable[..., Any]], Any]:
    """Each argument's type is a letter (f: float64, i: int32, l: int64, b: bool), with an array's dimensions."""

    def kind(code: str) -> Any:
        scalar = {"f": numba.float64, "i": numba.int32, "l": numba.int64, "b": numba.boolean}[code[0]]
        return numba.types.Array(scalar, int(code[1]), "C") if code[1:] else scalar

    def decorate(function: Callable[..., Any]) -> Any:
        loop = numba.njit(function, nogil=True, **_LEAN)
        with suppress(RuntimeError):  # no folder that it may write to
            loop.enable_caching()
        _SIGNATURES[loop] = tuple(map(kind, arguments.split()))
        return loop

    return decorate


def preparations() -> list[tuple[Callable[[], None], bool]]:
    """A call for each loop that is not ready, and whether the cache seems to have it. The clock can be read between."""

    def is_cached(loop: Any) -> bool:
        with suppress(OSError, TypeError):
            indexes = Path(loop.stats.cache_path).glob(f"*.{loop.__name__}-*.nbi")
            return any(
                index.stat().st_mtime >= Path(loop.py_func.__code__.co_filename).stat().st_mtime for index in indexes
            )
        return False

    def prepare(loop: Any) -> None:
        with suppress(OSError):  # the loop is ready even if a full disk kept it out of the cache
            loop.compile(_SIGNATURES[loop])

    for module in ("tree", "edges", "planes"):
        import_module(f"{__package__}.{module}")
    return [(partial(prepare, loop), is_cached(loop)) for loop in _SIGNATURES if not loop.signatures]
