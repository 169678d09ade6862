"""What every solver back end provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import ConicSolution
from momentsdp.errors import OptionError, quote, suggestion

TRUTHS = {"true": True, "on": True, "yes": True, "1": True, "false": False, "off": False, "no": False, "0": False}
# A longer list of a solver's options would hide the error that it follows.
MOST_NAMES_TO_LIST = 20


@dataclass(frozen=True)
class Limits:
    seconds: float = math.inf
    iterations: int = 200
    tolerance: float = 1e-9
    prefer_vertex: bool = False
    """A vertex of a linear program often is a plan; an interior point mixes the tied ones."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The user's, under the solver's own names. They override ours, and an unknown name is an OptionError."""


class Solver(ABC):
    name: str
    accepts = "SDP and LP"
    how_to_install = "comes with momentsdp"
    keeps_time = True
    """Whether it stops by itself near the time limit; if not, a run with a limit gets its own process."""

    def installed(self) -> bool:
        return True

    def refusal(self, program: ConicProgram) -> str | None:
        """Why it cannot take this program, if it cannot."""
        return None

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise an OptionError that names an option which it does not know, or whose value it cannot take."""
        require_known(self.name, options, ())

    def may_overrun(self, program: ConicProgram, limits: Limits) -> bool:
        """Whether only a process of its own can be stopped in time."""
        return not self.keeps_time and math.isfinite(limits.seconds)

    def failure(self, cause: str) -> ConicSolution:
        return ConicSolution("failed", None, None, self.name, cause)

    def out_of_time(self) -> ConicSolution:
        return self.failure("stopped at the time limit")

    @abstractmethod
    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        """The program has at least one variable, and its largest cost is near 1. The options have been checked."""


def require_known(solver: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            listed = f" Its options are {', '.join(known)}." if 0 < len(known) <= MOST_NAMES_TO_LIST else ""
            raise OptionError(f"{solver} has no option {quote(name)}.{suggestion(name, known) or listed}")


def refuse_value(solver: str, name: str, value: Any, cause: object = "") -> NoReturn:
    cause = " ".join(str(cause).split())
    raise OptionError(f"{solver} cannot take {quote(value)} for {quote(name)}{': ' * bool(cause)}{cause}") from None


def converted(solver: str, name: str, value: Any, kind: type) -> Any:
    """An option's value as a bool, int, float or str."""
    with suppress(ValueError, KeyError, OverflowError):
        if kind is bool:
            return TRUTHS[str(value).lower()]
        if kind is str:
            return str(value)
        if not math.isnan(number := float(value)) and (kind is float or number.is_integer()):
            return kind(number)
    expected = {bool: "true or false", int: "a whole number"}.get(kind, "a number")
    refuse_value(solver, name, value, f"expected {expected}")
