"""Propose which states are the same. Whoever merges them widens the error to cover them all."""

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.stages.members import wrap_angle
from momentsdp.stages.problem import Problem

# States are grouped within this share of their size, or within this many errors if that is less.
NEAR, NEAR_ERRORS = 2.0**-40, 256
MIXER = np.uint64(0x9E3779B97F4A7C15)


def state_keys(problem: Problem, states: Floats, errors: Floats | None = None) -> Floats:
    """Numbers that are equal for equal states on sets and lattices, and elsewhere for most that differ by rounding.

    Without `errors` the keys of a state do not depend on the others in the array.
    """
    keys = states + 0.0
    for column in np.flatnonzero(~problem.finite[: problem.state_count]):
        if problem.denominators[column] or states.shape[1] == 0:
            continue
        if problem.angle[column]:
            keys[column] = wrap_angle(keys[column] + 1)  # the seam lies where no round angle does
        width = NEAR * problem.typical[column]
        if errors is not None:
            sample = slice(None, None, 1 + states.shape[1] // 64)
            width = min(NEAR * np.abs(keys[column, sample]).max(), NEAR_ERRORS * errors[column, sample].max())
        if width > 0:
            keys[column] += 1.5 * 2.0 ** (52 + np.round(np.log2(width)))
    return keys


def distances(problem: Problem, states: Floats, others: Floats) -> Floats:
    """At least how far each state is from its counterpart; a continuous angle, around the circle."""
    apart = np.abs(states - others)
    turning = (problem.angle & ~problem.finite)[: problem.state_count]
    if turning.any():
        apart[turning] = np.minimum(apart[turning], np.abs(wrap_angle(apart[turning])) + 1e-15 * (apart[turning] + 4))
    return apart


def covering(problem: Problem, states: Floats, errors: Floats, labels: Ints, chosen: Ints) -> Floats:
    """Errors for the states `chosen`, one for each label, that reach every state with that label."""
    covered = np.zeros((len(states), len(chosen)))
    for row, reach in zip(covered, (distances(problem, states, states[:, chosen[labels]]) + errors), strict=True):
        np.maximum.at(row, labels, reach)
    return covered * (1 + 2.0**-50)


def fingerprints(keys: Floats) -> Ints:
    """One number for each column of keys; with a single row, distinct keys never share one."""
    mixed = np.zeros(keys.shape[1], np.uint64)
    for row in keys:
        mixed = (mixed ^ (mixed >> np.uint64(29)) ^ (row + 0.0).view(np.uint64)) * MIXER
        mixed ^= mixed >> np.uint64(32)
    return mixed


def sort_into_groups(keys: Floats) -> tuple[Ints, Flags]:
    """An order that puts equal keys together, and which of its positions begin a group."""
    order = np.argsort(keys[0] if len(keys) == 1 else fingerprints(keys))
    begins = np.zeros(len(order), bool)
    begins[:1] = True
    for row in keys:
        ordered = row[order]
        begins[1:] |= ordered[1:] != ordered[:-1]
    return order, begins


def label_groups(keys: Floats) -> tuple[Ints, Ints]:
    """The first column of each group of equal keys, in lexical order, and each column's group."""
    order = np.lexsort(keys[::-1]) if len(keys) else np.arange(keys.shape[1])
    begins = np.ones(len(order), bool)
    begins[1:] = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
    labels = np.empty(len(order), np.intp)
    labels[order] = np.cumsum(begins) - 1
    return order[begins], labels


class KeyIndex:
    """Finds columns of keys in a fixed table."""

    def __init__(self, keys: Floats) -> None:
        self._keys = keys
        prints = fingerprints(keys)
        self._order = np.argsort(prints)
        self._prints = prints[self._order]

    def find(self, keys: Floats) -> tuple[Ints, Flags]:
        position = np.searchsorted(self._prints, fingerprints(keys)).clip(max=len(self._prints) - 1)
        index = self._order[position]
        return index, (self._keys[:, index] == keys).all(axis=0)
