"""What a method looks like to the scheduler. docs/architecture.md shows how to add one."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Literal, NamedTuple

from momentsdp.options import Options
from momentsdp.problem.problem import Problem
from momentsdp.proof.ledger import Ledger

Standing = Literal["usual", "leading", "behind"]


class Work(NamedTuple):
    """The next time slice, with the counted seconds that it should take.

    One that `is_owed` runs even if the gap is closed. `standing` is how the method thinks it compares with the others.
    """

    seconds: float = 0.0
    is_owed: bool = False
    standing: Standing = "usual"


class Wait:
    """There is nothing to do until another method has found something. The method is asked again after each slice."""


class Fork(NamedTuple):
    """The method goes on as these named parts, which share its turns. Each begins by wanting `first`."""

    parts: Sequence[tuple[str, "Slices"]]
    first: Work | Wait = Work()


class Declined(Exception):
    """A reason to decline that showed only during the work."""


WAIT = Wait()
Slices = Generator[Work | Wait | Fork, None, None]


@dataclass(frozen=True)
class Method:
    """`declines` gives the reason why the method does not apply, if a quick look shows one.

    `work` is a generator that yields before each time slice, and returns when it has nothing more to offer. It does
    little before its first yield. Within a slice it counts its work on the ledger's clock, and calls `check` often.
    A method that `is_endless` only looks for plans, in short slices; it gets ever fewer turns while it finds none.
    Each of its `parts` can be left out, as "method.part".
    `for_a_policy` names the module whose `work(ledger)` does its part under chance, or without an end. A method that
    rests on a cutoff has none.
    """

    name: str
    summary: str
    declines: Callable[[Problem, Options], str | None]
    work: Callable[[Problem, Ledger], Slices]
    is_endless: bool = False
    parts: tuple[str, ...] = ()
    for_a_policy: str | None = None

    def under_chance(self) -> "Method":
        def work(problem: Problem, ledger: Ledger) -> Slices:
            yield Work(is_owed=self.name == "moments" and ledger.options.names_a_relaxation)  # loading takes time too
            yield from import_module(self.for_a_policy or "").work(ledger)

        reason = None if self.for_a_policy else "it looks for one plan, and this model needs a policy"
        return Method(self.name, self.summary, lambda *_: reason, work)
