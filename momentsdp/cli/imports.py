"""Shorten the start of a command."""

from importlib import import_module
from types import ModuleType
from typing import Any

# SciPy copies every name of NumPy, which imports these: a Fortran compiler's front end, and all of unittest.
UNUSED_IN_NUMPY = ("f2py", "testing")


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def defer_unused_numpy() -> None:
    """Call it before SciPy is imported. They still work, and load at their first use."""
    names = vars(import_module("numpy"))
    for name in UNUSED_IN_NUMPY:
        names.setdefault(name, _Deferred(f"numpy.{name}"))
