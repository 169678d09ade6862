"""What a compiled expansion depends on, and which of its formulas the loop itself computes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from momentsdp.arithmetic.kernel import LEFT_TO_NUMPY
from momentsdp.arithmetic.machine_code import arguments_of
from momentsdp.arithmetic.nodes import Node, walk
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.rounding import error_name
from momentsdp.methods.sweep.forward.tuning import TUNING
from momentsdp.problem.problem import Problem, largest_set
from momentsdp.problem.transitions import stage_of
from momentsdp.problem.value_bounds import Tabulated


@dataclass(frozen=True)
class LoopPlan:
    """All that the code depends on. `move` and `end` are the outputs of `Stage.bounded`.

    `sets` has the column and size of each set with gaps. `value_bounds` has a `Tabulated`'s formulas and a stage's
    shape. Unless `ends` is 0, a move need not be written if so many before it scored no more.
    """

    names: tuple[str, ...]
    finite: tuple[bool, ...]
    linear: tuple[int, ...]
    sets: tuple[tuple[int, int], ...]
    move: tuple[Node, ...]
    end: tuple[Node, ...]
    value_bounds: tuple[tuple[Node, Node, tuple[int, ...]], ...]
    ends: int

    @cached_property
    def operations(self) -> int:
        return len(program_of(self.move))

    @cached_property
    def varying(self) -> frozenset[str]:
        return frozenset([*self.names, *map(error_name, self.names)])


def plan_of(problem: Problem, formulas: Sequence[Tabulated], is_last: bool, ends: int) -> LoopPlan | None:
    """None if the stage has a loop of its own, or a set that only NumPy can search."""
    layout, count = stage_of(problem), problem.state_count
    sets = tuple((column, largest_set(problem.states[column])) for column in layout.on_sets)
    if layout.bounded.program.loops or any(
        problem.angle[column] or size > TUNING.most_fused_members for column, size in sets
    ):
        return None
    return LoopPlan(
        tuple(problem.names),
        tuple(problem.finite[:count].tolist()),
        tuple(problem.drifting if layout.drift_matrix else ()),
        sets,
        layout.bounded.program.outputs,
        stage_of(problem, terminal=True).bounded.program.outputs if is_last else (),
        tuple((one.value, one.row, one.table.shape[1:]) for one in formulas),
        ends,
    )


class Parts(NamedTuple):
    """The nodes under some roots: those given to the loop, for a stage or for each move, and those that it computes."""

    scalars: list[Node]
    arrays: list[Node]
    body: list[Node]


def parts_of(roots: Sequence[Node], varying: frozenset[str]) -> Parts:
    needed, parts = set(roots), Parts([], [], [])
    for node in reversed(walk(roots)):
        if node not in needed or not node.names:
            continue
        if varying.isdisjoint(node.names):
            parts.scalars.append(node)
        elif node.op in LEFT_TO_NUMPY:
            parts.arrays.append(node)
        elif node.op != "input":
            parts.body.append(node)
            needed.update(arguments_of(node))
    parts.body.reverse()
    return parts
