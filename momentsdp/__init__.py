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
    from momentsdp.api.bound_result import BoundResult
    from momentsdp.api.certificates import verify
    from momentsdp.api.check import CheckResult, check
    from momentsdp.api.controller import Controller
    from momentsdp.api.policy import Policy, load_policy
    from momentsdp.api.recover import recover
    from momentsdp.api.results import Result
    from momentsdp.api.sdp import SDP, relax
    from momentsdp.api.sdp_file import solve_file
    from momentsdp.api.solve import solve
    from momentsdp.formats.files import convert
    from momentsdp.frontend.builders import inventory, knight
    from momentsdp.frontend.loading import load
    from momentsdp.frontend.model.words import clip, interp, interp2, peak, previous, start, total, where
    from momentsdp.frontend.python_model import Model
    from momentsdp.frontend.static import static

__all__ = [
    "SDP",
    "BoundResult",
    "CheckResult",
    "Controller",
    "FormatError",
    "InputWarning",
    "Model",
    "ModelError",
    "MomentSDPError",
    "OptionError",
    "Policy",
    "Result",
    "SolverError",
    "Status",
    "TooLargeError",
    "__version__",
    "batch",
    "check",
    "clip",
    "convert",
    "interp",
    "interp2",
    "inventory",
    "knight",
    "load",
    "load_policy",
    "peak",
    "previous",
    "recover",
    "relax",
    "solve",
    "solve_file",
    "start",
    "static",
    "total",
    "verify",
    "where",
]

# Loaded on first use, so that `momentsdp --help` does not wait for SymPy and SciPy.
_HOMES = {
    "api.batch": ("batch",),
    "api.certificates": ("verify",),
    "api.check": ("CheckResult", "check"),
    "frontend.loading": ("load",),
    "api.controller": ("Controller",),
    "api.bound_result": ("BoundResult",),
    "api.policy": ("Policy", "load_policy"),
    "api.recover": ("recover",),
    "api.results": ("Result",),
    "api.sdp_file": ("solve_file",),
    "frontend.static": ("static",),
    "api.sdp": ("SDP", "relax"),
    "api.solve": ("solve",),
    "formats.files": ("convert",),
    "frontend.builders": ("inventory", "knight"),
    "frontend.python_model": ("Model",),
    "frontend.model.words": ("clip", "interp", "interp2", "peak", "previous", "start", "total", "where"),
}
# The rest of the language's functions stay out of `__all__`, where they would hide Python's and SymPy's own.
_COMMON_WORDS = "sin cos tan asin acos atan tanh exp log sqrt abs sign floor ceil sum prod min max"


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    if name in _COMMON_WORDS.split():
        return import_module(f"{__name__}.frontend.model.words").COMMON_WORDS[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
