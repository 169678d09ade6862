"""Dynamic programs with discrete decisions, compiled to SDPs by the method of moments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from momentsdp.errors import (
    FormatError,
    InputWarning,
    ModelError,
    MomentSDPError,
    OptionError,
    SolverError,
    TooLargeError,
)
from momentsdp.status import Status
from momentsdp.version import __version__

if TYPE_CHECKING:
    from momentsdp.api.batch import batch
    from momentsdp.api.check import CheckResult, check
    from momentsdp.api.results import BoundResult, Result
    from momentsdp.api.sdp import SDP, relax
    from momentsdp.api.solve import recover, solve
    from momentsdp.formats.files import convert
    from momentsdp.model.builders import inventory, knight
    from momentsdp.model.formulas import where
    from momentsdp.model.loading import load
    from momentsdp.model.model import Model

__all__ = [
    "SDP",
    "BoundResult",
    "CheckResult",
    "FormatError",
    "InputWarning",
    "Model",
    "ModelError",
    "MomentSDPError",
    "OptionError",
    "Result",
    "SolverError",
    "Status",
    "TooLargeError",
    "__version__",
    "batch",
    "check",
    "convert",
    "inventory",
    "knight",
    "load",
    "recover",
    "relax",
    "solve",
    "where",
]

# Loaded on first use, so that `momentsdp --help` does not wait for SymPy and SciPy.
_HOMES = {
    "api.batch": ("batch",),
    "api.check": ("CheckResult", "check"),
    "api.results": ("BoundResult", "Result"),
    "api.sdp": ("SDP", "relax"),
    "api.solve": ("recover", "solve"),
    "formats.files": ("convert",),
    "model.builders": ("inventory", "knight"),
    "model.formulas": ("where",),
    "model.loading": ("load",),
    "model.model": ("Model",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
