"""A problem as labels see it: flags as bits, and the other states as keys and resources."""

from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.engine.method import Declined
from momentsdp.methods.labels.resources import resources_of
from momentsdp.problem.choices import finite_choices
from momentsdp.problem.flags import flags_of
from momentsdp.problem.merging import KeyIndex
from momentsdp.problem.problem import Problem
from momentsdp.problem.transitions import bounded_moves, terminal_lows
from momentsdp.resources import Clock


class Options(NamedTuple):
    """A stage's (controls, choices), and the flags that each raises, as (flags, choices) and as (words, choices)."""

    controls: Floats
    raises: Flags
    bits: Ints


class Step(NamedTuple):
    """Each move is at least as good as the exact one. Of those from the states `lost`, nothing is known."""

    origin: Ints
    choice: Ints
    states: Floats
    cost: Floats
    lost: Ints


def packed(flags: Flags) -> Ints:
    """(flags, sets) as (words, sets)."""
    padded = np.pad(flags.T, ((0, 0), (0, -len(flags) % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view(np.uint64).T


class Core:
    """`problem` lacks the flags. `sides` are those of `resources_of`. Every choice raises `fewest` flags or more."""

    def __init__(self, whole: Problem, clock: Clock) -> None:
        self.whole, self.clock, self.flags = whole, clock, flags_of(whole)
        self.problem = self.flags.left_out(whole, keep_columns=False) if self.flags else whole
        self.columns = self.flags.columns if self.flags else []
        if (sides := resources_of(self.problem)) is None or not (self.flags or any(sides)):
            raise Declined("it needs flags or resources, and no other continuous state")
        self.sides, self.taken = np.array(sides, float), whole.initial[self.columns] > 0
        self.fewest = int(self.flags.raises.sum(axis=0).min(initial=len(self.columns))) if self.flags else 0
        self.required = self.flags.required.copy() if self.flags else np.zeros(0, bool)
        if self.flags and (free := self.flags.raises.any(axis=1) & ~self.taken).sum() == self.fewest * whole.horizon:
            self.required |= free
        self._choices, self._latest = finite_choices(whole), np.zeros(0)
        self._steps = np.array(self.problem.denominators, float)[:, None]
        self.start = self._better(self.problem.initial[:, None], self.problem.initial_error[:, None])

    def options(self, stage: int) -> Options:
        if self._latest is not (controls := self._choices(stage)):
            raises, self._latest = np.zeros((0, controls.shape[1]), bool), controls
            if self.flags and not self.flags.choices.size:
                controls, raises = controls[:, :0], self.flags.raises
            elif self.flags:
                rows = np.array(self.flags.chosen) - self.whole.state_count
                places, is_listed = KeyIndex(self.flags.choices).find(controls[rows])
                controls, raises = controls[:, is_listed], self.flags.raises[:, places[is_listed]]
            self._options = Options(controls, raises, packed(raises))
        return self._options

    def _errors(self, states: Floats) -> Floats:
        """A point of a lattice is the nearest float to it. Any other resource is taken at its float."""
        return EPSILON * np.abs(states) * ((states % 1 != 0) & (self._steps > 0))

    def _better(self, states: Floats, errors: Floats) -> Floats:
        drifting, states = self.problem.drifting, states.copy()
        states[drifting] -= (
            self.sides[drifting, None] * (2 * errors + 2 * EPSILON * np.abs(states) * (errors > 0))[drifting]
        )
        return states

    def step(self, stage: int, states: Floats) -> Step:
        controls = self.options(stage).controls
        found = bounded_moves(self.problem, stage, states, self._errors(states), controls)
        moves = states.shape[1] * controls.shape[1]
        self.clock.count(sweep_stages=0.3, sweep_moves=moves, move_entries=moves * self.problem.operations)
        is_blurred = (found.errors * self._steps > 0.25).any(axis=0)
        lost = np.append(found.lost, found.origin[is_blurred])
        return Step(found.origin, found.choice, self._better(found.states, found.errors), found.cost, lost)

    def ending(self, states: Floats, bits: Ints | None = None) -> Floats:
        """At most the terminal costs. Without the bits, the terminal constraints on the flags are left out."""
        if bits is None or not self.flags:
            return terminal_lows(self.problem, states, self._errors(states))
        whole, errors = np.zeros((2, self.whole.state_count, states.shape[1]))
        own = np.setdiff1d(np.arange(len(whole)), self.columns)
        flags = np.unpackbits(np.ascontiguousarray(bits.T).view(np.uint8), axis=1, bitorder="little")
        whole[self.columns], whole[own], errors[own] = flags.T[: len(self.columns)], states, self._errors(states)
        return terminal_lows(self.whole, whole, errors)
