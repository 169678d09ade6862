"""The SDP compiler: the lowering makes a relaxation of the front end's statement, and a format a file.

No method of the solver takes part. What the methods can add comes in through `tighten`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from momentsdp.frontend.model.statement import Statement
from momentsdp.lowering.choice import lower
from momentsdp.options import Options
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.resources import Clock
from momentsdp.textio.atomic import PathLike

if TYPE_CHECKING:
    from momentsdp.conic.rewrite import Rewrite


class Tightened(NamedTuple):
    """A problem; and perhaps a `box` that holds each of its plans that costs at most `cutoff`, as `plan` does.

    The `note` reports a box that its plan contradicted.
    """

    problem: Problem
    box: Box | None = None
    cutoff: float | None = None
    plan: Trajectory | None = None
    note: str = ""
    is_textbook: bool = False

    @property
    def level(self) -> str:
        """What may be in the SDP besides the model."""
        return "none" if self.is_textbook else "ranges" if self.cutoff is None else "cutoff"

    @property
    def in_words(self) -> str:
        return {
            "none": "The SDP has the model's own constraints, and no others.",
            "ranges": "The SDP may also have ranges that every plan keeps.",
            "cutoff": f"The SDP holds only the plans as good as {self.problem.in_model_sense(self.cutoff)} or better.",
        }[self.level]


class Compilation:
    def __init__(
        self,
        statement: Statement,
        options: Options,
        clock: Clock,
        tighten: Callable[[Statement], Iterable[Tightened]] = lambda statement: [Tightened(Problem(statement))],
    ) -> None:
        """`tighten` gives ever wider ranges. The first under which the SDP is more than its own answer are taken."""
        for known in tighten(statement):
            self.tightened, cost = known, known.plan.cost if known.plan else None
            self.relaxation = lower(known.problem, options, clock, known.box, known.is_textbook, cost)
            if self.relaxation.leaves_choices:
                break

    def write(self, stream: BinaryIO, path: PathLike, comments: Sequence[str] = (), reader: str = "csdp") -> "Rewrite":
        """In the format that the path names. Returns the program as the file has it, with the way back."""
        from momentsdp.formats.files import write_for

        return write_for(reader, stream, path, self.relaxation.program, comments, self.relaxation.is_thin)
