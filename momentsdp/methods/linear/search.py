"""Search a rewritten problem: its relaxation, then HiGHS's branch and cut, then a certified tree of our own.

HiGHS sees each square through its tangents, so it solves a relaxation; every search adds tangents for the next.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.backends.milp import BranchAndCut, solve_linear
from momentsdp.engine.method import Work
from momentsdp.lowering.linear.builder import STRICT, Contradiction
from momentsdp.lowering.linear.program import Assembler, Program
from momentsdp.lowering.linear.rewriting import Rewritten
from momentsdp.lowering.linear.scaling import Scaled, conditioned, scaled
from momentsdp.methods.linear.plans import Planner
from momentsdp.methods.linear.tangents import Tangents, with_true_squares
from momentsdp.methods.linear.tree import Tree, cost_size, loose_cutoff
from momentsdp.proof.claims import Bound, Trust
from momentsdp.proof.ledger import Ledger
from momentsdp.work import SECONDS


@dataclass(frozen=True)
class Tuning:
    # The counted seconds of one time slice of HiGHS.
    slice: float = 0.05
    # The share of the allowed gap that HiGHS may leave; tangents and polishing need the rest.
    gap_share: float = 0.5
    # Before there is a plan, and while tangents are few, a search stops at this gap.
    first_gap: float = 2e-3
    # A search that its tangents mislead is begun again after so many seconds, and the next after twice as many.
    first_restart: float = 0.5
    # A search for plans alone keeps this far from the edges of tests, and closes each open range at so many scales.
    margin: float = 1e-5
    reaches: tuple[float, ...] = (1e2, 1e4)
    # With squares and so few integers, or a plan in hand, HiGHS's searches of subproblems cost more than they give.
    few_integers: int = 40
    # An integer with more values than this is an amount, and not a switch.
    amount: int = 20
    # Between two searches of a model with cases, so many linear programs may be solved for their tangents.
    # HiGHS's thread is idle meanwhile, so other methods are let in only after so many seconds.
    separations: int = 5
    separating: float = 3.0
    # The last of them is rounded with running sums that are ahead by so many steps.
    leads: tuple[float, ...] = (0, 1, -1, 2, -2, 1e6, -1e6)
    # Completing another method's plan may take this long.
    completing: float = 1.0
    # So many seconds before the end, all that HiGHS has found is taken.
    last_seconds: float = 0.3
    # Once HiGHS has closed the gap, our own tree may try so many nodes, and so many matrix entries in all.
    most_nodes: int = 40
    most_entries: int = 20_000


TUNING = Tuning()
WITHOUT_SUBPROBLEMS = {f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost")}


class LinearSearch:
    """It `is_leading` while no other method is likely to do better."""

    def __init__(self, ledger: Ledger, model: Rewritten) -> None:
        self.ledger, self.assembler, self.planner = ledger, Assembler(model), Planner(ledger, model)
        self.tree, self.tangents = Tree(ledger, self.planner, self.assembler), Tangents(model.builder)
        self._cutoff, self._followed = math.inf, math.inf
        self._program: Program | None = None
        self._relaxed: Floats | None = None
        self._latest: Floats | None = None
        self.is_leading, self._restart_after = True, TUNING.first_restart

    @property
    def program(self) -> Program:
        """Under the incumbent's cost."""
        if self._program is None or self.ledger.cost < self._cutoff:
            self._cutoff = self.ledger.cost
            with self.ledger.clock.phase("compile"):
                self._program = self.assembler.program(loose_cutoff(self.ledger), self.ledger.clock.check)
            self.ledger.clock.count(assembled_entries=len(self._program.rows.row))
        return self._program

    def slices(self) -> Generator[Work, None, None]:
        ledger, tree = self.ledger, self.tree
        tree.grow(self.program)
        if tree.is_done or (self.assembler.model.builder.loose and not self.program.integer.any()):
            return
        self.assembler.probe(self.program, ledger.clock.check)
        self._program = None
        self.is_leading = not self.assembler.model.builder.loose
        claims_none = yield from self._rounds()
        for _ in range(min(TUNING.most_nodes, TUNING.most_entries // (len(self.program.rows.row) + 1))):
            if not tree.is_done and (ledger.trust is Trust.SOLVER or not ledger.is_closed):
                yield Work(is_owed=True)
                tree.grow(self.program)
        if claims_none and not ledger.incumbent:
            ledger.post(Bound(math.inf, ledger.scope, "milp", Trust.SOLVER))
        self.is_leading = False
        while not tree.is_done and ledger.clock.seconds_left > 0:
            yield Work(TUNING.slice)
            tree.grow(self.program)

    def _rounds(self) -> Generator[Work, None, bool]:
        """Says whether HiGHS, on numbers that suit it, finds no plan."""
        ledger, reaches = self.ledger, list(TUNING.reaches)
        self.tangents.cover(self.program)
        if self.tree.root.point is not None:
            self._add_tangents(self.tree.root.point, spread=True)
            if np.isin(self.program.squares[0], self.program.rows.column).any():
                self._round(self.tree.root.point)
        yield from self._separate()
        if self._relaxed is not None:
            self._sum_up(self._relaxed)
        yield from self._with_amounts_relaxed()
        gap = TUNING.first_gap if self.program.squares.size else 0.0
        while not ledger.is_closed and ledger.clock.seconds_left > 0:
            yield Work()
            self._follow()
            cost, places = ledger.cost, sum(map(len, self.tangents.places))
            program = self.program
            view, is_reliable = conditioned(self._view(program))
            status = yield from self._search(program, view, is_reliable, gap)
            if status == "kInfeasible" and is_reliable and not ledger.incumbent:
                status = yield from self._search(program, view, False, gap, presolve="off")
                if status == "kInfeasible":
                    return True
            if self.planner.point is not None:
                self._add_tangents(self.planner.point, spread=True)
                yield from self._separate(self.planner.point)
            if status == "misled" or ledger.cost < cost or gap or places < sum(map(len, self.tangents.places)):
                gap = 0.0
            elif reaches and not ledger.is_closed:
                yield from self._search_for_plans(reaches.pop(0))
                reaches = reaches if program.is_open.any() else []
            else:
                break
        return False

    def _with_amounts_relaxed(self) -> Generator[Work, None, None]:
        """Whole amounts hide a model's flows from HiGHS's cuts, though rounding them costs little."""
        program, ledger = self.program, self.ledger
        view, is_reliable = conditioned(self._view(program))
        linear = view.linear
        is_amount = linear.integer & (linear.upper - linear.lower > TUNING.amount)
        if program.squares.size or ledger.is_closed or not TUNING.few_integers < is_amount.sum() < linear.integer.sum():
            return
        relaxed = replace(view, linear=replace(linear, integer=linear.integer & ~is_amount))
        yield from self._search(program, relaxed, is_reliable)
        if (point := self._latest) is not None:
            is_held = self.program.integer.copy()
            is_held[view.columns[is_amount]] = False
            lower, upper = (np.where(is_held, np.rint(point), end) for end in (self.program.lower, self.program.upper))
            self._complete(self.program, self.program.within(lower, upper))

    def _view(self, program: Program) -> Scaled:
        outer = program.with_rows(self.tangents.forms(program))
        near = self.planner.point
        # Only a column without a range to go by is centred on the plan: HiGHS does best on the model's own zeros.
        near = None if near is None else np.where(np.abs(near) > 1e6, near, 0)
        return scaled(outer, near, cost_size(self.ledger), integer=True)

    def _add_tangents(self, point: Floats, spread: bool = False) -> None:
        program = self.program
        if program.squares.size:
            width = program.upper - program.lower
            reach = np.where(width < 1e15, width, np.maximum(np.abs(point), scaled(program, point).sizes))
            self.tangents.add(program, point, reach, spread)

    def _separate(self, counted: Floats | None = None) -> Generator[Work, None, None]:
        """Tangents where the relaxed cases need them; given a point, among the plans that share its counts."""
        counts, began = self.assembler.model.counts, self.ledger.clock.work
        for _ in range(TUNING.separations if self.tangents.rests and not self.ledger.is_closed else 0):
            if self.ledger.clock.work - began > TUNING.separating:
                yield Work()
            self.ledger.clock.check()
            program = self.program
            lower, upper = program.lower.copy(), program.upper.copy()
            if counted is not None:
                lower[counts] = upper[counts] = np.clip(np.rint(counted), lower, upper)[counts]
            try:
                view = self._view(program.within(lower, upper))
            except Contradiction:
                return
            self.ledger.clock.count(linear_programs=1, linear_entries=view.linear.matrix.nnz)
            with self.ledger.clock.phase("solve"):
                relaxed = replace(view.linear, integer=np.zeros_like(view.linear.integer))
                solution = solve_linear(relaxed, self.ledger.clock.seconds_left).solution
            if solution is None:
                return
            self._relaxed = view.point(solution)
            if not self.tangents.separate(program, self._relaxed):
                return

    def _search(
        self, program: Program, view: Scaled, is_reliable: bool, gap: float = 0.0, **settings: object
    ) -> Generator[Work, None, str | None]:
        """One run of HiGHS. It is cut short when a first plan promises better numbers for the next."""
        ledger, known = self.ledger, self.planner.point
        start = None if known is None else view.solution(with_true_squares(program, known))
        gap = max(gap, TUNING.gap_share * ledger.options.gap)
        if ledger.incumbent:
            limits = {"mip_rel_gap": 0.0, "mip_abs_gap": gap * cost_size(ledger) * view.cost_weight}
        else:
            limits = {"mip_rel_gap": gap / 10 if view.offset else gap}
        if program.squares.size and (known is not None or len(program.undecided) <= TUNING.few_integers):
            settings |= WITHOUT_SUBPROBLEMS
        wants_plan = not ledger.incumbent and (not is_reliable or program.is_open.any())
        clock, promised = ledger.clock, math.nan
        began = heard = clock.work
        runs_ahead = ledger.options.threads != 1
        with BranchAndCut(view.linear, start, clock.seconds_left, runs_ahead, **limits, **settings) as search:
            while True:
                # HiGHS has its own thread, so it has gone on while the other methods worked.
                found = self._follow_search(search, view, meanwhile=clock.work - heard)
                if found:
                    promised = view.bound(float(view.linear.cost @ found[-1]))
                    self._take_plans(program, [view.point(one) for one in found])
                if is_reliable and search.status in (None, "kOptimal", "kTimeLimit"):
                    ledger.post(Bound(view.bound(search.bound), ledger.scope, "milp", Trust.SOLVER))
                if search.status or ledger.is_closed or clock.seconds_left <= 0 or (wants_plan and ledger.incumbent):
                    return search.status
                # Where the tangents account for much of the gap, more of them help more than more branching.
                is_misled = program.squares.size and ledger.cost - promised > (promised - view.bound(search.bound)) / 2
                if is_misled and clock.work - began > self._restart_after:
                    self._restart_after *= 2
                    return "misled"
                heard = clock.work
                # Where only kinks need integers, a local solver may have a plan long before HiGHS.
                is_slow = ledger.incumbent is None and ledger.problem.most_choices == 1
                yield Work(TUNING.slice, standing="behind" if is_slow else "usual")

    def _follow_search(self, search: BranchAndCut, view: Scaled, meanwhile: float = 0.0) -> list[Floats]:
        """Its solutions in the next time slice, and in what it did `meanwhile`, which costs this thread nothing."""
        clock, entries, before = self.ledger.clock, view.linear.matrix.nnz, search.checks
        each = SECONDS["highs_checks"] + SECONDS["highs_entries"] * entries
        free = meanwhile / each
        with clock.phase("solve"):
            found = search.advance(free, 1 + TUNING.slice / each, lambda: clock.seconds_left < TUNING.last_seconds)
        own = max(search.checks - before - free, 0)
        clock.count(highs_checks=own, highs_entries=own * entries)
        return found

    def _take_plans(self, program: Program, points: list[Floats]) -> None:
        """From the last, which is the best, back to the first that can be polished."""
        self._latest = points[-1]
        for point in reversed(points):
            polished = self.planner.polish(program, point)
            self._add_tangents(point, spread=polished is None and point is points[-1])
            if polished is not None:
                self._add_tangents(polished)
                return

    def _search_for_plans(self, reach: float) -> Generator[Work, None, None]:
        """With margins on the strict inequalities, and with made-up ends on the open ranges."""
        program = self.program
        view = scaled(program, self.planner.point)
        room = reach * np.maximum(view.sizes, np.abs(view.centre)) * 16
        lower, upper = np.maximum(program.lower, view.centre - room), np.minimum(program.upper, view.centre + room)
        lower, upper = np.where(program.whole, np.floor(lower), lower), np.where(program.whole, np.ceil(upper), upper)
        try:
            plain = scaled(self.assembler.assembled(lower, upper))
            margins = np.zeros(len(program.rows))
            margins[plain.rows] = TUNING.margin / plain.weight
            view = self._view(self.assembler.assembled(lower, upper, margins * (program.margin == STRICT)))
        except Contradiction:
            return
        yield from self._search(program, view, False)

    def _follow(self) -> None:
        """Find the point of a plan that another method has found, and polish it."""
        ledger, planner = self.ledger, self.planner
        if ledger.incumbent is None or ledger.cost >= min(planner.cost, self._followed):
            return
        self._followed, program = ledger.cost, self.program
        self._complete(program, planner.following(program, ledger.incumbent.controls))

    def _round(self, point: Floats) -> None:
        """Look for a first plan with the relaxation's integer controls rounded."""
        for shift in (0.0, 0.499, math.inf):
            if not self.ledger.incumbent:
                self._complete(self.program, self.planner.holding(self.program, point + shift))

    def _sum_up(self, point: Floats) -> None:
        """The relaxed cases are close to a plan, which HiGHS takes long to find."""
        ledger, planner, cost = self.ledger, self.planner, self.ledger.cost
        for lead in TUNING.leads:
            if ledger.cost == cost and not ledger.is_closed:
                self._complete(self.program, planner.following(self.program, planner.summed_up(point, lead)))

    def _complete(self, program: Program, held: Program) -> None:
        """Find the other integers for those that are held."""
        ledger, planner = self.ledger, self.planner
        try:
            view = self._view(held.tightened(math.inf, ledger.clock.check))
        except Contradiction:
            return
        found = [np.zeros(0)]
        if len(view.columns):
            found, ending = [], ledger.clock.work + TUNING.completing
            ledger.clock.count(linear_programs=1, linear_entries=view.linear.matrix.nnz)
            with BranchAndCut(view.linear, None, ledger.clock.seconds_left, runs_ahead=True) as search:
                while search.status is None and ledger.clock.work < ending:
                    ledger.clock.check()
                    found += self._follow_search(search, view)
        if found:
            planner.polish(program, view.point(found[-1]))
