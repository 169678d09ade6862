"""What a rule costs: on drawn paths, or exactly, where the states that it reaches are few."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.problem.chance.outcomes import as_points, drawn, joint
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Rule, by_name
from momentsdp.problem.merging import KeyIndex, label_groups
from momentsdp.resources import Clock

# Without an end, a path stops when the discount has fallen to this. Its last stages then stand for all later ones.
NEGLIGIBLE, MOST_STAGES, STAGES_FOR_AN_AVERAGE = 1e-4, 2000, 600
MOST_OUTCOMES, MOST_MOVES, MOST_WAVES = 4096, 400_000, 200
# States that agree to this share of their usual size are one.
SAME = 2.0**-36
PART_SECONDS = 0.1


class Visit(NamedTuple):
    """One round of many paths. A path that `is_broken` has missed a limit, or found no move."""

    now: Round
    values: dict[str, Floats]
    cost: Floats
    is_broken: Flags


def weights_of(process: Process, stages: int | None = None) -> Floats:
    """Of the costs of the opening, and of each round of a path."""
    discount = process.discount
    if not process.is_endless:
        return np.append(0, discount ** np.arange(len(process.rounds) - 1))
    if stages is None:
        needed = STAGES_FOR_AN_AVERAGE if process.is_average else math.log(NEGLIGIBLE) / math.log(discount)
        stages = min(math.ceil(needed), MOST_STAGES)
    is_settled = np.arange(stages) >= stages // 3
    if process.is_average:
        return np.append(0, is_settled / is_settled.sum())
    return np.append(
        0, discount ** np.arange(stages) + is_settled / is_settled.sum() * discount**stages / (1 - discount)
    )


def _rows(arrays: Any, count: int) -> Floats:
    return np.array([np.broadcast_to(one, count) for one in arrays]).reshape(-1, count)


def _acted(rule: Rule, now: Round, known: Floats, clock: Clock) -> Floats:
    """In parts, so that a slow rule keeps the time limit."""
    found, first = [], 0
    while first < known.shape[1]:
        clock.check()
        began, size = clock.elapsed, rule.points_at_once
        found.append(rule.act(now, known[:, first : first + size]))
        first += size
        rule.points_at_once *= 4 if first < known.shape[1] and clock.elapsed - began < PART_SECONDS else 1
    return np.hstack(found)


def visits(
    rule: Rule, runs: int, rounds: int, random: np.random.Generator, clock: Clock, is_stratified: bool = False
) -> Iterator[Visit]:
    """Stratified runs have a mean that is nearer to the truth, but are not independent."""
    process = rule.process
    now, states, is_broken = process.rounds[0], np.repeat(process.start, runs, axis=1), np.zeros(runs, bool)
    for _ in range(rounds):
        clock.check()
        dynamics, values = now.dynamics, by_name(now, states)
        luck = np.maximum(random.random((len(dynamics.seen) + len(dynamics.unseen), runs)), 1e-300)
        if is_stratified:
            luck = (random.permuted(np.broadcast_to(np.arange(runs), luck.shape), axis=1) + luck * (1 - 1e-9)) / runs
        values |= drawn(dynamics.seen, now.stage, now.data | values, luck[: len(dynamics.seen)])
        if dynamics.controls:
            values |= zip(dynamics.control_names, _acted(rule, now, _rows(values.values(), runs), clock), strict=True)
        values |= drawn(dynamics.unseen, now.stage, now.data | values, luck[len(dynamics.seen) :])
        move = now.move(values)
        is_broken = is_broken | (move.miss != 0) | np.isnan(_rows(values.values(), runs)).any(axis=0)
        clock.count(local_steps=2, simulated_entries=runs * (60 + now.problem.plain_operations))
        yield Visit(now, values, np.broadcast_to(move.cost, runs), is_broken)
        if now.later:
            now, states = (
                process.rounds[now.later],
                np.where(is_broken & bool(now.step), states, _rows(move.states, runs)),
            )
            states = np.nan_to_num(states)


def path_costs(rule: Rule, runs: int, random: np.random.Generator, clock: Clock) -> Floats:
    """Infinite for a path that is broken."""
    weights, total = weights_of(rule.process), np.zeros(runs)
    for weight, visit in zip(weights, visits(rule, runs, len(weights), random, clock, True), strict=True):
        total = np.where(visit.is_broken, np.inf, total + weight * visit.cost)
    return total


class Branches(NamedTuple):
    """From each of some states, every outcome under a rule."""

    origin: Ints
    odds: Floats
    cost: Floats
    states: Floats


class _TooMany(Exception):
    pass


def _branches(rule: Rule, now: Round, states: Floats, clock: Clock) -> Branches:
    clock.check()
    seen, unseen = (
        joint(one, now.stage, as_points, 1, MOST_OUTCOMES) for one in (now.dynamics.seen, now.dynamics.unseen)
    )
    if not (seen.is_whole and unseen.is_whole) or states.shape[1] * len(seen) * len(unseen) > MOST_MOVES:
        raise _TooMany
    origin, odds, values = np.arange(states.shape[1]), np.ones(states.shape[1]), by_name(now, states)
    for outcomes in (seen, unseen):
        if outcomes is unseen and now.dynamics.controls:
            values |= zip(
                now.dynamics.control_names, _acted(rule, now, _rows(values.values(), len(odds)), clock), strict=True
            )
        own, is_possible = outcomes.odds(now.data | {name: one[:, None] for name, one in values.items()})
        source, outcome = np.nonzero(np.broadcast_to(is_possible, shape := (len(odds), len(outcomes))))
        origin, odds = origin[source], odds[source] * np.broadcast_to(own, shape)[source, outcome]
        values = {name: one[source] for name, one in values.items()} | {k: v[outcome] for k, v in outcomes.mean.items()}
    move = now.move(values)
    is_broken = (move.miss != 0) | np.isnan(_rows(values.values(), len(odds))).any(axis=0)
    clock.count(local_steps=3, sweep_moves=4 * len(odds))
    return Branches(origin, odds, np.where(is_broken, np.inf, move.cost), _rows(move.states, len(odds)))


def exact_cost(rule: Rule, clock: Clock) -> float | None:
    """To rounding; infinite if a limit may be broken. None if there are too many outcomes or states."""
    process = rule.process
    if not process.has_finite_noises:
        return None
    quantum = SAME * process.main.typical[: process.main.state_count, None]
    mass: Floats = np.ones(1)
    states, total, moves = process.start, 0.0, 0
    try:
        for now, weight in zip(process.rounds[: 1 if process.is_endless else None], weights_of(process), strict=False):
            found = _branches(rule, now, states, clock)
            if not np.isfinite(found.cost).all():
                return math.inf
            first, labels = label_groups(np.rint(found.states / quantum[: len(found.states)]))
            flow, moves = mass[found.origin] * found.odds, moves + len(labels)
            states, mass, total = (
                found.states[:, first],
                np.bincount(labels, flow),
                total + weight * (flow @ found.cost),
            )
            if moves + len(labels) * (len(process.rounds) - now.step - 2) > 4 * MOST_MOVES:
                return None
        return float(_for_ever(rule, states, mass, quantum, clock) if process.is_endless else total)
    except _TooMany:
        return None


def _for_ever(rule: Rule, states: Floats, mass: Floats, quantum: Floats, clock: Clock) -> float:
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    process, done, parts = rule.process, 0, list[tuple[Any, ...]]()
    while done < states.shape[1]:
        if len(parts) > MOST_WAVES or states.shape[1] > MOST_OUTCOMES:
            raise _TooMany
        found = _branches(rule, process.rounds[1], states[:, done:], clock)
        if not np.isfinite(found.cost).all():
            return math.inf
        targets, is_known = KeyIndex(np.rint(states / quantum)).find(keys := np.rint(found.states / quantum))
        first, labels = label_groups(keys[:, ~is_known])
        targets[~is_known] = states.shape[1] + labels
        parts.append((done + found.origin, targets, found.odds, found.cost))
        done, states = states.shape[1], np.hstack([states, found.states[:, ~is_known][:, first]])
    origin, target, odds, cost = map(np.concatenate, zip(*parts, strict=True))
    chain, costs = sparse.csc_array((odds, (origin, target)), (done, done)), np.bincount(origin, odds * cost)
    if not process.is_average:
        return float(
            mass
            @ np.atleast_1d(spsolve(sparse.eye_array(done, format="csc") - process.discount * chain, costs))[
                : len(mass)
            ]
        )
    if done > 600:
        raise _TooMany
    limit = (chain.toarray() + np.eye(done)) / 2  # lazy, so that its powers settle
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return float(mass @ (limit @ costs)[: len(mass)])
