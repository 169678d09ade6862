"""For a model with a few continuous decisions, seen as one static problem.

The part "boxes" runs interval branch and bound on the formulas as written. The other two multiply them out and
straighten the variables: "squares" tries a curve of descent and sums of squares, and "far_field" confines the boxes.
The part "stages" takes a longer horizon a stage at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from momentsdp.backends.native import one_blas_thread
from momentsdp.engine.method import WAIT, Declined, Fork, Method, Slices, Wait, Work
from momentsdp.options import Options
from momentsdp.problem.problem import Problem
from momentsdp.problem.variable_bounds import has_unbounded_control
from momentsdp.proof.claims import Bound
from momentsdp.proof.ledger import Ledger

if TYPE_CHECKING:
    from momentsdp.methods.static.provers import Case


@dataclass(frozen=True)
class _Tuning:
    most_decisions: int = 32  # in all, before equalities remove some
    most_without_states: int = 120  # then the stages are independent
    most_real: int = 12  # continuous ones that are left in one part
    most_cases: int = 32  # more combinations of finite decisions are left to the boxes
    most_operations: int = 4000  # over the whole horizon
    # For a horizon that is taken a stage at a time.
    most_stages: int = 2000
    most_in_a_stage: int = 8
    most_stage_operations: int = 150
    slice: float = 0.02  # seconds for a round of boxes, or a Newton step


TUNING = _Tuning()


def _too_large(problem: Problem) -> str | None:
    starts = len(problem.stated.starts)
    decisions = problem.horizon * (len(problem.control_columns) - starts) + starts
    most = TUNING.most_decisions if problem.states else TUNING.most_without_states
    if max(decisions, problem.horizon) > most:
        return f"there are more than {most} decisions"
    return "the formulas are too long" if problem.horizon * problem.operations > TUNING.most_operations else None


def _has_small_stages(problem: Problem) -> bool:
    is_small = len(problem.names) <= TUNING.most_in_a_stage and problem.operations <= TUNING.most_stage_operations
    is_open = has_unbounded_control(problem, problem.declared_box()) and not problem.angle.any()
    return is_small and is_open and bool(problem.states) and 1 < problem.horizon <= TUNING.most_stages


def _declines(problem: Problem, options: Options) -> str | None:
    if problem.has_finite_controls_only:
        return "every control is finite"
    return None if _has_small_stages(problem) else _too_large(problem)


def _work(problem: Problem, ledger: Ledger) -> Slices:
    yield Work()
    ways = [] if _too_large(problem) else _on_the_whole(ledger)
    if _has_small_stages(problem):
        from momentsdp.methods.static.stages import by_stages

        ways.append(("stages", by_stages(ledger)))
    if not ways:
        raise Declined(f"more than {TUNING.most_real} continuous decisions are coupled")
    yield Fork(ways)


def _on_the_whole(ledger: Ledger) -> list[tuple[str, Slices]]:
    from momentsdp.methods.static.parts import parts_of
    from momentsdp.methods.static.provers import Case
    from momentsdp.methods.static.separable import Separable
    from momentsdp.methods.static.unrolling import unroll, without_defined

    ledger.clock.count(relaxed_operations=ledger.problem.horizon * ledger.problem.operations)
    with ledger.clock.phase("compile"):
        static = unroll(ledger.problem)
        reduced = parts_of(ledger, without_defined(static))
        if any(sum(one.is_real for one in part.static.unknowns) > TUNING.most_real for part in reduced):
            reduced = []
        whole = [[Case(part, part.static)] for part in (parts_of(ledger, static) if Separable.of(static) else reduced)]
        by_case = [[Case(part, one) for one in part.static.cases(TUNING.most_cases)] for part in reduced]
    ways = (
        ("boxes", whole, Case.by_boxes),
        ("squares", by_case, Case.by_squares),
        ("far_field", by_case, Case.by_far_field),
    )
    return [(name, _prove(ledger, groups, way)) for name, groups, way in ways if groups]


METHOD = Method(
    "static",
    "Plans, bounds and rays for a few continuous decisions, by intervals and exact sums of squares",
    _declines,
    _work,
    parts=("boxes", "squares", "far_field", "stages"),
)


def _prove(ledger: Ledger, groups: list[list["Case"]], way: Callable[["Case"], Iterator[Wait | None]]) -> Slices:
    """A step on each case in turn."""
    steps = {case: way(case) for group in groups for case in group}
    while steps and ledger.clock.seconds_left > 0:
        is_waiting = True
        for case in [case for case in steps if not case.is_settled]:
            with ledger.clock.phase("search"), one_blas_thread():
                step = next(steps[case], False)
            if step is False:
                del steps[case]
            if step is not WAIT:
                is_waiting = False
                _add_up(ledger, groups)
                yield Work(TUNING.slice)
        if is_waiting:
            _add_up(ledger, groups)
            yield WAIT


def _add_up(ledger: Ledger, groups: list[list["Case"]]) -> None:
    """A plan takes one case of each part."""
    from momentsdp.methods.static.unrolling import nearest_float

    weakest = [min(group, key=lambda case: case.bound) for group in groups]
    if empty := [case for case in weakest if case.bound == math.inf]:
        ledger.post(Bound(math.inf, ledger.scope, empty[0].proof))
    elif all(case.bound > -math.inf for case in weakest):
        total = sum(case.bound for case in weakest)
        nearest = nearest_float(total)
        bound = nearest if nearest <= total else math.nextafter(nearest, -math.inf)
        # Beside a huge constant, one last place is more than the gap. The plan's cost is rounded the same way.
        if nearest == ledger.cost and all(case.is_settled for case in weakest):
            bound = nearest
        ledger.post(Bound(bound, ledger.scope, max(case.proof for case in weakest)))
