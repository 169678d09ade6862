"""The error of a number of substeps over the moves that could matter, as a share of what a plan can change.

It has two parts. A move's own error counts at its worst. What builds up along the plans counts as nine in ten of them
have it, since any error at all will carry a few across a jump.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from momentsdp.arrays import Flags, Floats
from momentsdp.problem.equation.flow import Flow, Moves, Outcome
from momentsdp.problem.equation.sampling import PLANS, joined, misses_of, prospects_of, sample_of, tolerated

ALLOWED = 0.01
# An error is followed until it has grown so many times. Past that the sample's own errors would be taken for it.
AMPLIFICATION = 100
# A move cannot matter if it costs this many times more above the best than a middling one does,
COSTLY = 10
# or if it is dearer than most and ends this many spreads away from them.
ASTRAY = 30
# What a plan can change in the cost is what a poor one loses, up to this many times what a middling one does.
POOR = 5
# What a plan can change counts as at least these shares of how far a value moves by itself, and of its size.
OF_TRAVEL, OF_SIZE = 1e-3, 1e-10


class Error(NamedTuple):
    """As a share of what a plan can change in `where`."""

    share: float
    where: str


class Survey:
    """The `*_sizes` are what a plan can change at a usual stage, and `cost_size` is that for the visited stages' sum.

    Arrays over the sample are shaped (..., visited stages, plans).
    """

    @np.errstate(all="ignore")
    def __init__(self, flow: Flow, initial: Mapping[str, float], work: int) -> None:
        self.flow, self._sample = flow, sample_of(flow, initial, work)
        self._errors: dict[int, Error] = {}
        moves, outcome = self._sample.moves, self._sample.outcome
        self.visited = len(moves.stages) // PLANS
        misses, prospects = self._judged(outcome)
        self._tolerated = np.array([[tolerated(row)] for row in misses])
        is_allowed = misses <= self._tolerated
        best, self._middling, poor = _quantiles(prospects, is_allowed, 0, 0.5, 0.9)
        # Moves tie, as when most do nothing; then the cheapest of the others shows what a plan can change.
        dearer = _quantiles(prospects, is_allowed & (prospects > best + OF_SIZE * np.abs(best)), 0)[0]
        leads = np.nan_to_num(np.fmax(self._middling, dearer) - best)
        self._dearest = best + COSTLY * np.maximum(leads, leads[-1])
        is_usual = np.isfinite(misses) & ~(prospects > self._dearest)

        states, self._ended = (
            _by_stage(outcome.states),
            flow.ending(outcome.states[:, -PLANS:], moves.starts[:, -PLANS:]),
        )
        self.state_sizes, spreads, centres = _sizes(states, is_usual, moves.states[:, 0])
        self._centres, self._spreads = centres, np.fmax(self.state_sizes[:, None, None], spreads)
        self.constraint_sizes = _sizes(_by_stage(outcome.constraints), is_usual)[0]
        self.terminal_sizes = _sizes(self._ended[1][:, None], is_usual[-1:])[0]
        accrued = np.nansum(_quantiles(np.abs(_by_stage(outcome.accrued)), is_usual, 0.5))
        spread = np.fmax(leads, np.fmin(poor - best, POOR * leads))[-1, 0]
        self.cost_size = float(max(spread, OF_TRAVEL * accrued) if spread else accrued or np.inf)
        self.cost_size += OF_SIZE * abs(float(np.nan_to_num(best[-1, 0])))
        self._excess = np.nan_to_num(prospects - best)
        self._matters = self._could_matter(outcome)
        # Equal steps overshoot a state that runs dry, however many they are. That is let pass, but for the best plan.
        self._is_excused = _by_stage(self._at_an_edge())
        plan = np.where(is_allowed, prospects, np.inf)[-1].argmin()
        for is_excused, parents in zip(self._is_excused[::-1], _by_stage(self._sample.parents)[::-1], strict=True):
            is_excused[plan], plan = False, parents[plan]

    def covers(self, state: Mapping[str, float]) -> bool:
        """Whether each of these values is near those that the sample moved from: within half their range of it."""
        seen = dict(zip(self.flow.names, self._sample.moves.states, strict=True))
        return all(
            abs(value - (seen[name].min() + seen[name].max()) / 2) <= np.ptp(seen[name])
            for name, value in state.items()
        )

    @np.errstate(all="ignore")
    def error(self, substeps: int) -> Error:
        if substeps not in self._errors:
            error = self._own_error(substeps)
            if ALLOWED / AMPLIFICATION / 2 < error.share <= ALLOWED and not self._is_the_samples(error, substeps):
                error = amplified(error, self._built_up_error(substeps), AMPLIFICATION)
            self._errors[substeps] = error
        return self._errors[substeps]

    def _is_the_samples(self, error: Error, substeps: int) -> bool:
        """A small error that is the same with half as many steps is that of the sample's own integration."""
        is_small = substeps >= 32 and error.share <= 3 * ALLOWED / AMPLIFICATION
        return is_small and abs(self._own_error(substeps // 2).share - error.share) <= error.share / 5

    def _at_an_edge(self) -> Flags:
        """Which moves end next to where a rate has no value, or begin just past there."""
        moves, ends = self._sample.moves, self._sample.outcome.states
        nudges = np.zeros((len(ends), 1))
        nudges[self.flow.moving, 0] = ALLOWED * self.state_sizes[self.flow.moving]
        nudged = (moves._replace(states=ends + side * nudges) for side in (-1, 1))
        return ~np.all([self.flow.has_rates(one) for one in (moves, *nudged)], axis=0)

    def _judged(self, outcome: Outcome) -> tuple[Floats, Floats]:
        moves, paid = self._sample.moves, self._sample.paid + outcome.cost
        prospects = prospects_of(self.flow, outcome.states, moves.starts, paid)
        return _by_stage(misses_of(self.flow, moves.stages, outcome)), _by_stage(prospects)

    def _could_matter(self, outcome: Outcome) -> Flags:
        misses, prospects = self._judged(outcome)
        is_astray = (np.abs(_by_stage(outcome.states) - self._centres) > ASTRAY * self._spreads)[self.flow.moving]
        is_dear = prospects > np.where(is_astray.any(axis=0), self._middling, self._dearest)
        return (misses <= self._tolerated) & ~is_dear

    def _state_shares(self, found: Outcome) -> Floats:
        true = _by_stage(self._sample.outcome.states)
        sizes = np.fmax(self._spreads, np.abs(true - self._centres))
        return shares(_by_stage(found.states) - true, sizes)[self.flow.moving]

    def _own_error(self, substeps: int) -> Error:
        """A move also matters if it only looks good in these substeps."""
        flow, true = self.flow, self._sample.outcome
        found = flow.in_steps(self._sample.moves, substeps)
        matters = self._matters | (self._could_matter(found) & np.isfinite(_by_stage(true.states)).all(axis=0))
        matters &= ~(self._is_excused & np.isnan(_by_stage(found.states)).any(axis=0))
        cost = shares(_by_stage(found.accrued - true.accrued), np.fmax(self.cost_size, self._excess))
        errors = np.where(_by_stage(true.unsettled), np.inf, [*self._state_shares(found), cost])
        return worst(np.where(matters, errors, 0), [*(flow.names[row] for row in flow.moving), "the cost"])

    def _built_up_error(self, substeps: int) -> Error:
        flow, sample, stated = self.flow, self._sample, self.flow.statement
        states, paid, outcomes = sample.moves.states[:, :PLANS], np.zeros(PLANS), []
        for first in range(0, len(sample.parents), PLANS):
            moves = Moves(*(one[..., first : first + PLANS] for one in sample.moves))
            parents = sample.parents[first : first + PLANS]
            outcomes.append(flow.in_steps(moves._replace(states=states[:, parents]), substeps))
            states, paid = outcomes[-1].states, paid[parents] + outcomes[-1].cost
        found, (cost, terminal), (true_cost, true_terminal) = (
            joined(outcomes),
            flow.ending(states, moves.starts),
            self._ended,
        )
        true, true_paid = _by_stage(sample.outcome.constraints), (sample.paid + sample.outcome.cost)[-PLANS:]
        staged = [
            *self._state_shares(found),
            *shares(_by_stage(found.constraints) - true, self.constraint_sizes[:, None, None] + np.abs(true)),
        ]
        final = [
            shares(paid + cost - true_paid - true_cost, np.fmax(self.cost_size, self._excess[-1])),
            *shares(terminal - true_terminal, self.terminal_sizes[:, None] + np.abs(true_terminal)),
        ]
        matters = self._matters & ~np.isnan(_by_stage(found.states)).any(axis=0)  # those were judged as moves
        has_value = np.isfinite(true_cost + true_terminal.sum(axis=0))
        return max(
            worst(
                _quantiles(np.array(staged), matters, 0.9)[0],
                [*(flow.names[row] for row in flow.moving), *(one.key for one in stated.constraints)],
            ),
            worst(
                _quantiles(np.array(final), matters[-1] & has_value, 0.9)[0],
                ["the cost", *(one.key for one in stated.terminal_constraints)],
            ),
        )


def shares(errors: Floats, sizes: Floats | float) -> Floats:
    """Infinite where there is no value."""
    return np.where(errors == 0, 0, np.nan_to_num(np.abs(errors) / sizes, nan=np.inf, posinf=np.inf))


def worst(errors: Floats, names: list[str]) -> Error:
    """Of one block of shares for each name. NaN is a share that does not count."""
    found = (float(np.fmax.reduce(block, axis=None, initial=0)) for block in errors)
    return max(map(Error, found, names), default=Error(0.0, ""))


def amplified(own: Error, built_up: Error, most: float) -> Error:
    return max(own, built_up._replace(share=min(built_up.share, most * own.share)))


def _by_stage(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:-1], values.shape[-1] // PLANS, PLANS)


def _quantiles(values: Floats, counted: Flags, *levels: float) -> list[Floats]:
    """Along the last axis, which is kept with length 1; NaN where nothing is counted."""
    ordered = np.sort(np.where(counted, values, np.nan))
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    return [np.take_along_axis(ordered, np.rint(level * last).astype(int), -1) for level in levels]


def _sizes(values: Floats, counted: Flags, first: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """For each row, the spread between plans at a usual stage; and the spread and the centre at each stage.

    What no plan changes is measured by how far it moves by itself, from `first`.
    """
    least, low, centres, high, most = _quantiles(values, counted, 0, 0.1, 0.5, 0.9, 1)
    noise = OF_SIZE * np.abs(centres)
    spreads = np.where(high - low > noise, high - low, most - least)
    usual = _quantiles(spreads[..., 0], (spreads > noise)[..., 0], 0.5)[0][:, 0]
    travel = np.fmax.reduce(np.abs(centres - (centres[:, :1] if first is None else first[:, None, None])), axis=(1, 2))
    sizes = np.where(usual > 0, np.fmax(usual, OF_TRAVEL * travel), travel) + np.fmax.reduce(noise, axis=(1, 2))
    return np.nan_to_num(sizes), spreads, centres
