"""Ever wider sweeps over a model whose controls are all finite, and exact ones for what those leave in doubt."""

import math
from typing import Literal

import numpy as np

from momentsdp.arithmetic.exact import Undecided
from momentsdp.engine.beam import SECONDS_PER_MOVE, traced, widest, width_for
from momentsdp.engine.method import WAIT, Fork, Method, Slices, Work
from momentsdp.methods.sweep.exact_sweep import TooManyMoves, exact_sweep
from momentsdp.methods.sweep.forward.frontier import Edges
from momentsdp.methods.sweep.paths import corridor
from momentsdp.methods.sweep.sweep import Sweep, sweep, whole_moves
from momentsdp.options import Options
from momentsdp.problem.choices import MOST_CHOICES_TO_LIST, can_list, finite_choices
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory, replay
from momentsdp.problem.value_bounds import ValueBound
from momentsdp.proof.claims import Bound, Scope, Ties
from momentsdp.proof.ledger import INTERVALS, Ledger
from momentsdp.work import SECONDS

FIRST_SECONDS = 0.05
GROWTH = 4
# A first guess; the pace of the sweeps so far corrects it.
SECONDS_PER_STAGE = 3e-4
# A sweep that is sure to be complete is tried early if it should take no longer than this.
WHOLE_SECONDS = 2
# A new value bound is tried at this width first: a good one needs no more.
BEAM_WIDTH = 200
MOST_LISTED_ENTRIES = 100_000_000
PATHS_TRIED = 4
FIRST_EXACT_MOVES, MOST_EXACT_MOVES = 10_000, 5_000_000


def _declines(problem: Problem, options: Options) -> str | None:
    if not problem.has_finite_controls_only:
        return "a control is continuous"
    return None if can_list(problem) else f"a stage has more than {MOST_CHOICES_TO_LIST:,} choices"


def _work(problem: Problem, ledger: Ledger) -> Slices:
    sweeps = Sweeps(ledger)
    yield Fork([("floats", sweeps.in_floats()), ("exact", sweeps.exactly())], WAIT)


METHOD = Method(
    "sweep",
    "Plans, proofs and ties, by searching forward",
    _declines,
    _work,
    parts=("exact",),
    for_a_policy=f"{__package__}.chance.table",
)


class Sweeps:
    """`doubt` says how much of what the sweeps in floats have left open is down to rounding."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem, self.clock = ledger, ledger.problem, ledger.clock
        self.choices = finite_choices(self.problem)
        self.beam_width = min(BEAM_WIDTH, width_for(self.problem, 10 * FIRST_SECONDS, self.problem.usual_choices))
        self.doubt: Literal["none", "some", "only"] = "none"

    def narrow(self) -> None:
        """One sweep at the width that a good value bound needs."""
        with self.clock.phase("search"):
            self._sweep(self.beam_width, self.ledger.pruning_level, keep_edges=False)

    def in_floats(self) -> Slices:
        ledger, problem, clock, limit = self.ledger, self.problem, self.clock, widest(self.problem)
        whole, all_moves = whole_moves(problem)
        least = problem.horizon * SECONDS_PER_STAGE
        effort, seen, tried, pace = FIRST_SECONDS, (list[ValueBound](), ledger.cost), 0, 1.0
        while ledger.ties is None:
            if seen[0] != self._news()[0]:
                seen, tried, width = self._news(), 0, min(self.beam_width, limit)
            elif tried >= limit or self.doubt == "only":
                if tried >= limit:
                    ledger.note(f"The search reached its memory limit of {limit:,} states a stage.")
                while seen == self._news():
                    yield WAIT
                seen, width = self._news(), tried
            else:
                seconds = min(effort, clock.work_in(clock.remaining)) / pace
                width = min(max(width_for(problem, seconds, problem.usual_choices), 2 * tried), limit)
                effort *= GROWTH
            moves: float = problem.horizon * width * problem.usual_choices
            affordable = max(WHOLE_SECONDS / SECONDS_PER_MOVE * bool(tried), GROWTH * moves)
            if tried < whole <= limit and all_moves <= affordable:
                width, moves = max(width, int(whole)), min(moves, all_moves / GROWTH)  # sure to end the run
            predicted = least + SECONDS_PER_MOVE * moves
            seconds = pace * predicted * (width < whole) if tried else min(pace * predicted, least)
            yield Work(seconds, ledger.options.all_plans)
            began, seen, tried = clock.work, self._news(), width
            with clock.phase("search"):
                self._search(width)
            pace = max((clock.work - began) / predicted, pace / 2)

    def exactly(self) -> Slices:
        ledger, moves = self.ledger, int(min(FIRST_EXACT_MOVES, whole_moves(self.problem)[1] + 1))
        while self.doubt == "none":
            yield WAIT
        while moves <= MOST_EXACT_MOVES:
            seconds = moves * (self.problem.operations + 10) * SECONDS["exact_operations"]
            yield Work(
                seconds, ledger.options.all_plans and not ledger.ties, "usual" if self.doubt == "only" else "behind"
            )
            with self.clock.phase("search"):
                if ledger.ties or self._settle(ledger.value_bound, moves):
                    return
            moves *= GROWTH
        ledger.note("Rounding left the search in doubt, and there are too many states to settle it exactly.")

    def _news(self) -> tuple[list[ValueBound], float]:
        return [one for proof, one in self.ledger.subsolutions.items() if proof != INTERVALS], self.ledger.cost

    def _search(self, width: int) -> None:
        ledger, all_plans = self.ledger, self.ledger.options.all_plans
        found = self._sweep(width, ledger.pruning_level, keep_edges=all_plans)
        if ledger.is_closed and not all_plans:
            return
        is_complete = (
            found.floor > min(ledger.pruning_level, found.totals.min(initial=np.inf)) or found.floor == math.inf
        )
        if is_complete and not found.is_blurred:
            cutoff = ledger.cutoff
            if not all_plans or (found.edges is None and ledger.incumbent):
                found = self._sweep(width, cutoff, keep_edges=True)
            unfollowed = min(found.floor, found.lost)
            if found.edges is not None and (unfollowed > cutoff or unfollowed == math.inf):
                self._settle(corridor(found, cutoff), MOST_EXACT_MOVES)
        if (
            found.is_blurred
            or (is_complete and found.floor == math.inf)
            or found.lost <= ledger.pruning_level < math.inf
        ):
            self.doubt = "only" if is_complete or width >= whole_moves(self.problem)[0] else "some"

    def _sweep(self, width: int, cutoff: float, keep_edges: bool) -> Sweep:
        ledger, problem, choices, horizon = self.ledger, self.problem, self.choices, self.problem.horizon
        scope = Scope(cutoff=min(cutoff, ledger.scope.cutoff))

        def on_bound(stage: int, bound: float) -> None:
            if stage % (1 + horizon // 500) == 0:
                if bound > ledger.bound:
                    ledger.post(Bound(bound, scope, "search"))
                ledger.announce(f"searching stage {stage} of {horizon}, up to {width:,} states")

        threads = ledger.options.threads
        found = sweep(problem, ledger.value_bound, choices, width, cutoff, self.clock, keep_edges, on_bound, threads)
        for end in np.argsort(found.totals, kind="stable")[:PATHS_TRIED]:
            if found.totals[end] <= ledger.pruning_level and ledger.submit(traced(found.trail, choices, int(end))):
                break
        ledger.post(Bound(found.bound, scope, "search"))
        return found

    def _settle(self, way: ValueBound | list[Edges], most_moves: int) -> bool:
        """Search exactly; says whether that finished."""
        ledger, problem, options = self.ledger, self.problem, self.ledger.options
        room = max(1, MOST_LISTED_ENTRIES // (problem.horizon * len(problem.names)))
        most = min(options.max_plans, room) if options.all_plans else 1
        try:
            optima = exact_sweep(problem, self.choices, way, ledger.cutoff, most, most_moves, self.clock)
        except (TooManyMoves, Undecided):
            return False
        plans: list[Trajectory] = []
        for controls in optima.plans:
            self.clock.check()
            plans += filter(None, [replay(problem, controls)])
        if len(plans) < len(optima.plans) or (ledger.incumbent and not plans):
            ledger.note("The model is too sensitive for the precision at hand: the search and the replay disagree.")
        else:
            ledger.post(Ties(plans, optima.number, ledger.scope))
        return True
