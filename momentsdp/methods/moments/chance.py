"""Relaxations of rising order under chance. Where no other method has a rule, their V gives one."""

from contextlib import suppress
from functools import partial

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.hierarchy import TopReached, hierarchy, solve_and_post
from momentsdp.engine.method import Slices, Work
from momentsdp.engine.quadratic_rule import QuadraticRule, fitted
from momentsdp.errors import TooLargeError
from momentsdp.lowering.joint.relaxation import JointRelaxation
from momentsdp.lowering.joint.split import Split
from momentsdp.lowering.orders import lowest_order
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.simulation import visits
from momentsdp.problem.chance.slacks import without_idle_slack
from momentsdp.problem.value_bounds import ValueBound
from momentsdp.problem.variable_bounds import reach_of
from momentsdp.proof.policy_ledger import PolicyLedger

RUNS, STAGES_WITHOUT_END, QUICK_SECONDS = 500, 20, 0.5


def _cost_to_go(value_bound: ValueBound, process: Process, now: Round, states: Floats) -> Floats:
    """The relaxation's V is in the units of the whole objective, and knows nothing of a start that is still open."""
    names, discount = process.lowered.names[: process.lowered.state_count], process.discount
    if not set(names) <= set(process.state_names) or (
        now.stage == 0 and process.stated.starts and not process.is_endless
    ):
        return np.full(states.shape[1], -np.inf)
    values = value_bound.cost_to_go(
        1 if process.is_endless else now.stage, states[[*map(process.state_names.index, names)]]
    )
    values = values * ((1 - discount) / discount or 1) if process.is_endless else values / discount**now.stage
    return np.where(values < np.inf, values, -np.inf)


def _rule(ledger: PolicyLedger, guess: ValueBound) -> QuadraticRule:
    """The quadratic nearest to V where the best rule so far goes."""
    process, points = ledger.process, dict[Round, list[Floats]]()
    rule, count = ledger.best.rule if ledger.best else QuadraticRule(process), len(process.state_names)
    for visit in visits(
        rule,
        RUNS,
        STAGES_WITHOUT_END if process.is_endless else len(process.rounds),
        np.random.default_rng(0),
        ledger.clock,
    ):
        points.setdefault(visit.now, []).append(
            np.array([visit.values[name] for name in process.state_names]).reshape(count, RUNS)
        )
    matrices = np.zeros((len(process.rounds), count + 1, count + 1))
    for now in process.rounds[1:]:
        values = _cost_to_go(guess, process, now, states := np.hstack(points[now]))
        if (is_known := np.isfinite(values)).any():
            matrices[now.step] = fitted(states[:, is_known], values[is_known])
    return QuadraticRule(process, matrices)


def work(ledger: PolicyLedger) -> Slices:
    problem, options, clock = ledger.problem, ledger.options, ledger.clock
    is_asked = options.names_a_relaxation and not ledger.given
    yield Work(is_owed=is_asked)
    if not is_asked and ledger.proof in ("cells", "cuts") and ledger.gap is not None and ledger.gap < 0.05:
        return
    if ledger.best is None:
        ledger.offer(QuadraticRule(ledger.process))
    with clock.phase("compile"):
        split = Split(problem, without_idle_slack(problem, reach_of(problem, clock).box), clock)

    def of_order(order: int) -> list[JointRelaxation]:
        with clock.phase("compile"), suppress(TooLargeError):
            return [split.relaxation(order)] if is_asked else split.alternatives(order, QUICK_SECONDS)
        raise TopReached

    for relaxation in hierarchy(lowest_order(problem), options.order, of_order):
        if not is_asked and relaxation.size.seconds > clock.seconds_left / 2:
            return
        yield Work(relaxation.size.seconds, is_owed=is_asked)
        if not is_asked and ledger.proof in ("cells", "cuts") and ledger.strongest:
            return
        before, outcome = ledger.bound, solve_and_post(ledger, relaxation)
        if outcome.value_bound and outcome.certified is not None and not ledger.process.is_endless:
            ledger.floors["moments"] = partial(_cost_to_go, outcome.value_bound, ledger.process)
        has_rule = ledger.best and not isinstance(ledger.best.rule, QuadraticRule)
        if (
            outcome.answer
            and (dual := outcome.answer.solution.dual) is not None
            and not has_rule
            and outcome.x is not None
        ):
            ledger.offer(_rule(ledger, relaxation.guess_at_values(dual)))
        if is_asked or (outcome.strength < before and relaxation.order > lowest_order(problem)):
            return
