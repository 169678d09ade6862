"""The forward search: all states of a stage at once, merged where equal and pruned on cost so far + V.

It keeps at most `width` states a stage and remembers the best score that it dropped. So the same sweep is a beam
search when the width binds, and a complete one when it does not.

Every state carries a bound on its rounding error, every cost is rounded down, and doubt keeps a move. So its bounds
hold for the exact model, but its cheapest path need not be a plan: `exact_sweep.py` settles what stays in doubt.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.resources import Clock, memory_budget
from momentsdp.search.choices import Choices
from momentsdp.search.forward.drift import LinearDrift
from momentsdp.search.forward.expansion import Expanded, Expansion
from momentsdp.search.forward.expansion_loop import Chunk
from momentsdp.search.forward.frontier import Edges, Frontier
from momentsdp.search.forward.layer import Layer, rounded_down
from momentsdp.search.forward.merger import Merger
from momentsdp.search.forward.tuning import TUNING
from momentsdp.search.threads import Team
from momentsdp.stages.guides import Guide
from momentsdp.stages.problem import Problem
from momentsdp.stages.transitions import terminal_lows


@dataclass(frozen=True, eq=False)
class Sweep:
    """`trail[t]` has the origin and choice of the cheapest move to each state; `totals` end each of the last states.

    A plan under the cutoff that this sweep did not follow costs at least `floor` if the width cut it off, and at least
    `lost` if its arithmetic failed. `edges`, if asked for, are all the moves that it followed, and `ends` the terminal
    costs.
    """

    trail: list[tuple[Ints, Ints]]
    totals: Floats
    floor: float
    lost: float
    is_blurred: bool
    edges: list[Edges] | None = None
    ends: Floats | None = None

    @property
    def bound(self) -> float:
        """On the plans under the cutoff."""
        return min(self.floor, self.lost, float(self.totals.min(initial=np.inf)))


def width_for(problem: Problem, seconds: float, choices: int) -> int:
    """The width at which a sweep takes about this long."""
    return max(1, int(seconds / (TUNING.seconds_per_move * problem.horizon * choices)))


def whole_moves(problem: Problem) -> tuple[float, float]:
    """At most how many states a stage, and how many moves in all, a sweep has if nothing is cut off."""
    states, most, total = 1.0, 1.0, 0.0
    for stage in range(min(problem.horizon, 64)):
        most, moves = max(most, states), states * (problem.usual_choices if stage else problem.most_choices)
        states, total = min(moves, problem.most_states), total + moves
    if problem.horizon > 64:
        most = problem.most_states
        total += (problem.horizon - 64) * most * problem.usual_choices
    return max(most, TUNING.ends), total


def widest(problem: Problem) -> int:
    """The width at which the trail of all stages and one stage's working arrays fill the memory allowed."""
    per_state = 8 * problem.horizon + 100 * (2 * problem.state_count + 5)
    return max(1, min(TUNING.most_memory, memory_budget() // 2) // per_state)


def compile_sweep(problem: Problem, guide: Guide) -> None:
    """For a caller that knows of many sweeps to come, however short each is."""
    Expansion(problem, guide, math.inf, True, Clock()).compile()
    Merger(problem).compile()


def sweep(
    problem: Problem,
    guide: Guide,
    choices: Choices,
    width: int,
    cutoff: float,
    clock: Clock,
    keep_edges: bool = False,
    on_bound: Callable[[int, float], None] | None = None,
    threads: int | None = 1,
) -> Sweep:
    """Follow the plans that may cost at most `cutoff`. `on_bound` hears, stage by stage, a bound on them."""
    start = np.concatenate([problem.initial, problem.initial_error, [0.0, guide.bound]])
    now = Layer(start[:, None], np.zeros((2, 1), np.int32), 1)
    expansion = Expansion(problem, guide, cutoff, not keep_edges, clock)
    frontier, drift = Frontier(problem, width, keep_edges), LinearDrift(problem)
    trail: list[tuple[Ints, Ints]] = []
    lost, is_blurred = math.inf, False
    with Team(threads) as team, np.errstate(all="ignore"):
        for stage in range(problem.horizon):
            whole = Chunk(stage, now, 0, now.count, np.ascontiguousarray(choices(stage), float), drift.carried(stage))
            found = _expand_all(expansion, whole, frontier, team)
            lost = min(lost, found.lost)
            now = frontier.close(now)
            if now.count == 0:
                return Sweep([], np.zeros(0), frontier.floor, lost, is_blurred)
            drift.absorb(found.fresh, frontier.merged)
            is_blurred = is_blurred or _is_blurred(problem, now, found, frontier.merged)
            trail.append(now.trail())
            if on_bound:
                on_bound(stage + 1, min(frontier.floor, lost, found.least))
        if not keep_edges:
            return Sweep(trail, now.score.copy(), frontier.floor, lost, is_blurred)
        ends = terminal_lows(problem, now.states, now.errors)
        totals = np.fmax(rounded_down(now.cost + ends), now.score)
    return Sweep(trail, totals, frontier.floor, lost, is_blurred, frontier.edges, ends)


def _expand_all(expansion: Expansion, whole: Chunk, frontier: Frontier, team: Team) -> Expanded:
    """Add a stage's moves to the frontier. Their order, and when it is thinned, do not depend on the threads."""
    choices = whole.options.shape[1]
    step = max(1, TUNING.chunk_moves // choices)
    if whole.states <= step:
        pile = frontier.room_for(whole.states * choices)
        found = expansion.expand(whole, pile, 0)
        pile.count = found.kept
        return found
    fitting = TUNING.round_bytes // (8 * (len(whole.layer.rows) + 1) * step * choices)
    stride, parts = step * min(max(fitting, TUNING.fewest_chunks), TUNING.most_chunks), list[Expanded]()
    for begin in range(0, whole.states, stride):
        frontier.thin_if_piled_up()
        end = min(begin + stride, whole.states)
        chunks = [whole._replace(first=first, states=min(step, end - first)) for first in range(begin, end, step)]
        pile = frontier.room_for((end - begin) * choices, (whole.states - end) * choices)
        parts += _expand_round(expansion, chunks, pile, team)
    kept, least, lost, errors, fresh = zip(*parts, strict=True)
    return Expanded(sum(kept), min(least), min(lost), np.max(errors, axis=0).tolist(), np.max(fresh, axis=0).tolist())


def _expand_round(expansion: Expansion, chunks: list[Chunk], pile: Layer, team: Team) -> list[Expanded]:
    """One thread writes each chunk behind the last. Several leave room for all moves, and the gaps are closed after."""
    if team.size_for(len(chunks)) == 1:
        parts = []
        for chunk in chunks:
            parts.append(expansion.expand(chunk, pile, pile.count))
            pile.count += parts[-1].kept
        return parts
    room = chunks[0].states * chunks[0].options.shape[1]
    places = range(pile.count, pile.count + room * len(chunks), room)
    parts = team.map(lambda which: expansion.expand(chunks[which], pile, places[which]), range(len(chunks)))
    for place, part in zip(places, parts, strict=True):
        if part.kept and place > pile.count:
            pile.put(pile.count, pile, place, part.kept)
        pile.count += part.kept
    return parts


def _is_blurred(problem: Problem, now: Layer, found: Expanded, merged: list[float]) -> bool:
    usual = problem.typical[: problem.state_count]
    bounds = zip(found.errors, merged, usual.tolist(), strict=True)
    if all(2 * (error + moved) <= TUNING.blurred * size for error, moved, size in bounds):  # spares a pass over all
        return False
    return bool((now.errors.max(axis=1) > TUNING.blurred * (np.abs(now.states[:, ::64]).max(axis=1) + usual)).any())
