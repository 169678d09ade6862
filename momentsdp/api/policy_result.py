"""Solve a model that needs a policy, and read the result from its ledger."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from momentsdp.api.integration import Integration
from momentsdp.api.naming import with_labels
from momentsdp.api.policy import Policy, Simulation
from momentsdp.api.results import Member, MethodUsed, RelaxationUsed, Result
from momentsdp.engine.greedy import sample_of
from momentsdp.engine.quadratic_rule import QuadraticRule
from momentsdp.errors import OptionError
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.document import plain_numbers
from momentsdp.frontend.model.statement import is_helper
from momentsdp.portfolio.driver import INTERRUPTED
from momentsdp.portfolio.failure import Failure, failure_of
from momentsdp.problem.chance.process import Process
from momentsdp.problem.chance.rule import by_name
from momentsdp.problem.variable_bounds import NoPlan, rough_reach_of
from momentsdp.proof.ledger import INTERVALS, Refuted
from momentsdp.proof.policy_ledger import PolicyLedger, StateFunction
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.outputs import require_apart, require_named_as
from momentsdp.textio.table_file import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Of a time limit, this share is kept for the last simulation, which never takes more than so many seconds.
RESERVE, MOST_RESERVE = 0.12, 5.0
MOST_ROWS, MOST_SPOKEN = 5_000_000, 6
UNPROVED = "The policy kept every limit on the simulated paths, but that was not proved for every outcome."


def reserve_of(time_limit: float | None) -> float:
    return MOST_RESERVE if time_limit is None else min(RESERVE * time_limit, MOST_RESERVE)


@dataclass(frozen=True, repr=False, kw_only=True)
class PolicyResult(Result):
    """The best policy found, and a bound on every policy. `plan` is None.

    `evaluation` says how the objective is known: "exact", "certified", or "simulated" with a `standard_error`.
    """

    evaluation: str | None
    standard_error: float | None
    variables: dict[str, Any] | None
    _policy: Policy | None = field(compare=False)
    _process: Process = field(compare=False)
    _floors: Sequence[StateFunction] = field(compare=False)

    @property
    def has_answer(self) -> bool:
        return self._policy is not None

    @property
    def _found(self) -> Policy:
        if self._policy is None:
            raise OptionError(f"there is no policy: the status is {self.status}")
        return self._policy

    def policy(
        self, t: int, state: Any = (), lookahead: int = 1, *, seen: Any = None, history: Any = None
    ) -> dict[str, Any]:
        """The controls, by name, once the `seen` noises are known. See `Policy`; `lookahead` has no effect."""
        return self._found(t, state, seen=seen, history=history)

    def simulate(self, runs: int = 1000, seed: int = 0, stages: int | None = None) -> Simulation:
        """Follow the policy on drawn paths. With an infinite horizon, `stages` says for how long."""
        return self._found.simulate(runs, seed, stages)

    def save_policy(self, path: PathLike) -> None:
        """Write it as JSON, for `load_policy`."""
        require_apart([path], self._inputs)
        self._found.save(path)

    @np.errstate(all="ignore")
    def cost_to_go(self, t: int, state: Any = (), *, history: Any = None) -> Any:
        """A bound on the expected cost from a state that can be reached, before its noises, discounted to stage t."""
        if self._process.is_average:
            raise OptionError("cost_to_go: a long-run average has no cost to go")
        now, states, shape = self._found.states_at(t, state, history, has_end=True)
        values = reduce(np.fmax, (one(now, states) for one in self._floors), np.full(states.shape[1], -np.inf))
        values = self._problem.sign * values + 0.0
        return values.reshape(shape) if shape else float(values[0])

    @np.errstate(all="ignore")
    def _table(self) -> dict[str, list[Any]]:
        policy, process, columns = self._found, self._process, dict[str, list[Any]]()
        for now in (one for one in process.rounds[1:] if one.later):
            states, seen = policy.rule.listed_states(now), sample_of(now, is_seen=True, most=MOST_ROWS)
            if states is None or not all(one.variable.finite for one in now.dynamics.seen):
                raise OptionError("only a policy on finite states is a table; save this one with --policy FILE.json")
            if states.shape[1] * len(seen) + len(next(iter(columns.values()), ())) > MOST_ROWS:
                raise OptionError(
                    f"the table would have over {MOST_ROWS:,} rows; save the policy with --policy FILE.json"
                )
            is_possible = seen.odds(now.data | by_name(now, states[..., None]))[1]
            origin, outcome = np.nonzero(np.broadcast_to(is_possible, (states.shape[1], len(seen))))
            known = np.vstack([states[:, origin], *(one[outcome] for one in seen.mean.values())])
            rows = np.vstack([known, policy.act(now, known)])
            rows = rows[:, ~np.isnan(rows).any(axis=0)]
            rows = rows[:, np.lexsort(rows[::-1])]
            names = [*now.dynamics.state_names, *now.dynamics.seen_names, *now.dynamics.control_names]
            part = {} if process.is_endless else {"t": [now.stage] * rows.shape[1]}
            part |= with_labels(
                process.stated, {name: plain_numbers(row) for name, row in zip(names, rows, strict=True)}
            )
            for name, values in part.items():
                columns.setdefault(spoken_name(name), []).extend(values)
        return columns

    def to_csv(self, path: PathLike) -> None:
        """With finite states, write the policy: a row for each stage, state and outcome of the seen noises."""
        require_apart([path], self._inputs)
        require_named_as(path, "CSV")
        write_table(path, self._table())

    def to_frame(self, report: bool = False) -> Any:
        """What `to_csv` writes, as a pandas DataFrame."""
        from momentsdp.reports.tables import frame_of

        return self._reported() if report else frame_of(self._table()).rename_axis(None)

    def _reported(self) -> dict[str, list[Any]]:
        raise OptionError("a report is of one plan, and this model has a policy; `simulate` gives its paths")

    def plot(self, path: PathLike | None = None, history: bool | None = None) -> "Figure":
        """Draw the spread of simulated paths, and the policy over one or two states."""
        from momentsdp.reports.policy_plots import plot_policy

        require_apart([path], self._inputs)
        with np.errstate(all="ignore"):
            return plot_policy(self._process, self.to_dict(), self._policy.rule if self._policy else None, path)


@np.errstate(all="ignore")
def concluded(ledger: PolicyLedger, integration: Integration) -> PolicyResult:
    """After the methods have had their time."""
    clock, seconds = ledger.clock, reserve_of(ledger.options.time_limit) * (INTERRUPTED not in ledger.notes)
    began = clock.elapsed
    if ledger.best is None and ledger.bound < math.inf and seconds:
        ledger.author = "last resort"
        with suppress(TimeUp, Refuted):
            try:
                rough_reach_of(ledger.problem, Clock(seconds))
            except NoPlan:
                ledger.prove(math.inf, INTERVALS)
            ledger.offer(QuadraticRule(ledger.process), clock=Clock(max(clock.seconds_left, 0) + seconds))
    with clock.phase("simulate"):
        ledger.simulate_afresh(0.7 * seconds - (clock.elapsed - began))
    failure = failure_of(ledger.process, ledger.doom) if ledger.status == Status.INFEASIBLE else None
    return policy_result_of(ledger, integration, failure)


def policy_result_of(ledger: PolicyLedger, integration: Integration, failure: Failure | None = None) -> PolicyResult:
    problem, best, used, source = ledger.problem, ledger.best, RelaxationUsed(), integration.source.copy()
    if ledger.strongest:
        relaxation, outcome = ledger.strongest
        used = RelaxationUsed(relaxation.kind, relaxation.order, outcome.solver, problem.in_model_sense(outcome.value))
    notes = [*ledger.notes, integration.complaint(), _in_words(ledger.process, failure) if failure else ""]
    notes += [UNPROVED] * bool(best and best.standard_error is not None and not best.rule.is_safe)
    policy = Policy(best.rule, source) if best else None
    return PolicyResult(
        status=ledger.status,
        objective=problem.in_model_sense(ledger.cost),
        bound=problem.in_model_sense(ledger.bound),
        gap=ledger.gap,
        relaxation=used,
        proof=ledger.proof,
        seconds=ledger.clock.seconds(),
        message=" ".join(filter(None, notes)),
        substeps=integration.substeps,
        integrator=integration.integrator,
        methods=[
            MethodUsed(name, one.seconds, one.plans, one.bounds)
            for name, one in [*ledger.tallies.items()]
            if one.seconds
        ],
        conflict=[Member(failure.limit, len(failure.luck) - 2 + (failure.now.step == 0))] if failure else None,
        evaluation=best.evaluation if best else None,
        standard_error=best.standard_error if best else None,
        variables=policy.variables if policy else None,
        _policy=policy,
        _process=ledger.process,
        _floors=[*ledger.floors.values()],
        _problem=problem,
        _source=source,
        _history=[*ledger.history],
        **dict.fromkeys(["plan", "violation", "integration_error", "plans", "plan_count", "plan_count_exact"]),  # type: ignore[arg-type]
        **dict.fromkeys(["_trajectory", "_moments", "_feedback", "_tube"]),  # type: ignore[arg-type]
    )


def _in_words(process: Process, failure: Failure) -> str:
    def spoken(values: dict[str, float]) -> str:
        shown = with_labels(process.stated, values)
        return ", ".join(
            f"{spoken_name(name)} = {one if isinstance(one, str) else format(one, 'g')}" for name, one in shown.items()
        )

    stage, when = max(len(failure.luck) - 2, 0), process.stated.when
    draws = [f"{spoken(one)} at {when(at - 1) if at else 'the start'}" for at, one in enumerate(failure.luck) if one]
    draws[:-MOST_SPOKEN] = ["earlier bad luck"] * (len(draws) > MOST_SPOKEN)
    states = (
        spoken({name: one for name, one in failure.states.items() if not is_helper(name)}) if failure.now.step else ""
    )
    luck = f" It fails with {'; '.join(draws)}" if draws else " It fails"
    place = when(stage) + f" from {states}" * bool(states)
    return f"No policy keeps {failure.limit} under every outcome.{luck}, whatever is chosen at {place}."
