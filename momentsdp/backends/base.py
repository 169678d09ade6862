"""What every solver back end provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from momentsdp.conic.program import ConicProgram
from momentsdp.conic.solution import ConicSolution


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

    @abstractmethod
    def run(self, program: ConicProgram, limits: Limits) -> ConicSolution:
        """The program has at least one variable, and its largest cost is near 1."""
