"""A policy as users call it, and its file. formats/policy.md has the layout."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from momentsdp.api.history import with_history
from momentsdp.api.integration import Integration
from momentsdp.api.naming import by_element, named_controls, named_values, state_columns, with_labels
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Floats
from momentsdp.errors import FormatError, MomentSDPError, OptionError, quote
from momentsdp.frontend.loading import from_document
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import is_helper
from momentsdp.frontend.passes.pipeline import means_the_equation
from momentsdp.frontend.passes.unused import without_unused
from momentsdp.frontend.python_model import source_of
from momentsdp.options import require_number
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Rule, by_name
from momentsdp.problem.chance.simulation import visits, weights_of
from momentsdp.problem.problem import Problem
from momentsdp.reports.tables import frame_of
from momentsdp.resources import Clock, memory_budget
from momentsdp.textio.atomic import PathLike, replacing, require_writable
from momentsdp.textio.outputs import require_named_as
from momentsdp.version import __version__

FORMAT, VERSION = "momentsdp-policy", 1
SUMMED = ("model", "rule", "arrays")
RULES = {
    "table": ("methods.sweep.chance.table", "TableRule"),
    "cuts": ("methods.cuts.rule", "CutRule"),
    "grid": ("methods.grid.policy", "GridRule"),
    "quadratic": ("engine.quadratic_rule", "QuadraticRule"),
}


@dataclass(frozen=True, repr=False)
class Simulation:
    """`paths` has each state, control and noise by name, as (runs, stages); a state has one stage more.

    `costs` has each run's objective. Without an end, a run's last stages stand for all later ones.
    """

    paths: dict[str, Any]
    costs: Floats

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        return float(self.costs.std(ddof=1) / np.sqrt(len(self.costs))) if len(self.costs) > 1 else np.nan

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each run and stage."""
        runs, stages = len(self.costs), max(one.shape[1] for one in self.paths.values())
        padded = {
            name: np.hstack([one, np.full((runs, stages - one.shape[1]), np.nan)]) for name, one in self.paths.items()
        }
        frame = frame_of({name: one.ravel().tolist() for name, one in padded.items()})
        return frame.set_index([np.repeat(np.arange(runs), stages), np.tile(np.arange(stages), runs)]).rename_axis(
            ["run", "t"]
        )

    def __repr__(self) -> str:
        return f"<Simulation of {len(self.costs)} runs: mean {self.mean:.6g}, standard error {self.standard_error:.2g}>"


def usual_state(rule: Rule) -> Floats:
    """At t = 0, with the [variables] as the rule chooses them."""
    if not rule.process.stated.designs:
        return rule.process.main.initial
    *_, visit = visits(rule, 1, 2, np.random.default_rng(0), Clock())
    return np.array([visit.values[name][0] for name in rule.process.state_names])


def _require_history(main: Problem, stage: int, history: Any) -> None:
    """No plan can stand in for what has happened."""
    stated, needed = main.stated, dict[str, int]()
    lags = {helper: (name, lag) for (name, lag), helper in stated.memory.items()}
    for state in (one for one in main.states if is_helper(one.name)):
        if state.name in lags:
            wanted = dict([lags[state.name]])
        else:
            wanted = dict.fromkeys(
                state.next.expr.names.intersection(stated.shown), 1 if state.name.startswith("wait(") else stage
            )
        needed |= {name: max(needed.get(name, 0), min(length, stage)) for name, length in wanted.items()}
    given = by_element(history, stated.shown) if hasattr(history, "keys") and stage else {}
    for name, length in needed.items():
        if len(np.atleast_1d(given.get(name, ()))) < length and name not in stated.designs:
            raise OptionError(f"history: the policy needs the last {length} of {quote(name)}, oldest first")


class Policy:
    """Call it as `Result.policy`. `variables` has what it chooses before any draw."""

    def __init__(self, rule: Rule, source: Source) -> None:
        self.rule, self._source, self._process = rule, source, rule.process
        with np.errstate(all="ignore"):
            self._usual = usual_state(rule)
        designs = {
            name: float(self._usual[self._process.state_names.index(name)]) for name in self._process.stated.designs
        }
        self.variables = with_labels(self._process.stated, designs)

    def __call__(self, t: int, state: Any = (), *, seen: Any = None, history: Any = None) -> dict[str, Any]:
        """The controls, by name. In arrays, a state with no safe move gets NaN; a single one raises an error.

        Args:
            t: The stage. It is ignored with an infinite horizon.
            state: A dictionary by name, or values in the order of the states. Arrays give many answers at once.
            seen: The values of the seen noises, by name.
            history: Earlier values by name, oldest first, for `previous`, dwell times and totals.
        """
        now, states, shape = self.states_at(t, state, history)
        known, shape = known_at(now, states, shape, seen)
        controls = self.act(now, known)
        if not shape and np.isnan(controls).any():
            raise OptionError(f"state: no control keeps the limits under every outcome from this state at t = {t}")
        return self.named(now, controls, shape)

    policy = __call__

    @np.errstate(all="ignore")
    def act(self, now: Round, known: Floats) -> Floats:
        is_idle = not (now.dynamics.controls and known.shape[1])
        return np.zeros((len(now.dynamics.control_names), known.shape[1])) if is_idle else self.rule.act(now, known)

    def named(self, now: Round, controls: Floats, shape: tuple[int, ...]) -> dict[str, Any]:
        return named_controls(now.problem, controls, shape, now.dynamics.control_names)

    def states_at(
        self, t: Any, state: Any, history: Any, has_end: bool = False
    ) -> tuple[Round, Floats, tuple[int, ...]]:
        process, main = self._process, self._process.main
        if not process.is_endless:
            require_number("t", t, 0, main.horizon - (not has_end), whole=True)
        now = process.at(t)
        states, shape = state_columns(main, now.stage, state, self._usual)
        _require_history(main, now.stage, history)
        if history is not None:
            states, shape = with_history(main, now.stage, states, shape, history, None)
        return now, states, shape

    @np.errstate(all="ignore")
    def simulate(self, runs: int = 1000, seed: int = 0, stages: int | None = None) -> Simulation:
        """Follow the policy on drawn paths. With an infinite horizon, `stages` says for how long."""
        process, stated = self._process, self._process.main.stated
        require_number("seed", seed, 0, np.inf, whole=True)
        if stages is not None:
            if not process.is_endless:
                raise OptionError("stages: the model has a horizon of its own")
            require_number("stages", stages, 1, 10**7, whole=True)
        weights = weights_of(process, stages)
        require_number(
            "runs", runs, 1, max(memory_budget() // (32 * len(weights) * len(process.main.names)), 1), whole=True
        )
        rows, costs = dict[str, list[Floats]](), np.zeros(runs)
        for at, visit in enumerate(
            visits(self.rule, runs, len(weights) + process.is_endless, np.random.default_rng(seed), Clock())
        ):
            is_past = at == len(weights)
            costs = costs if is_past else np.where(visit.is_broken, np.inf, costs + weights[at] * visit.cost)
            values = (
                {name: visit.values[name] for name in process.state_names}
                if is_past
                else _as_written(visit.now, visit.values)
            )
            for name, row in values.items() if at else ():
                rows.setdefault(name, []).append(row)
        paths = {name: np.array(one).T for name, one in rows.items() if not is_helper(name)}
        return Simulation(with_labels(stated, paths), process.main.sign * costs + 0.0)

    def save(self, path: PathLike) -> None:
        """Write the model and the policy's numbers as JSON, for `load_policy`."""
        from momentsdp.formats.arrays import packed

        require_policy_name(path)
        stated, source = self._process.stated, without_unused(self._source)
        chosen = (
            {"substeps": stated.substeps, "integrator": stated.integrator or "rk4"}
            if means_the_equation(source)
            else {}
        )
        content: dict[str, Any] = {"format": FORMAT, "version": VERSION, "generator": f"momentsdp {__version__}"}
        content |= {"model": to_document(source, as_written=True) | chosen, "rule": self.rule.kind}
        content["arrays"] = {name: packed(one) for name, one in self.rule.arrays().items()}
        with replacing(path) as stream:
            stream.write(json.dumps(content | {"checksum": _checksum(content)}).encode() + b"\n")

    def __repr__(self) -> str:
        return f"<Policy for {self._process.stated.name}: {self.rule.kind}>"


def _as_written(now: Round, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """A noise whose law has formulas is kept in its standard form."""
    found = dict(values)
    for noise in now.dynamics.seen + now.dynamics.unseen:
        if noise.stands_for:
            name, shift, scale = noise.stands_for
            found[name] = (
                evaluate(shift, now.data | found) + evaluate(scale, now.data | found) * values[noise.variable.name]
            )
    return found


def known_at(now: Round, states: Floats, shape: tuple[int, ...], seen: Any) -> tuple[Floats, tuple[int, ...]]:
    """The states and the seen noises as rows, and the shape that they broadcast to."""
    standard = {one.variable.name: one.stands_for for one in now.dynamics.seen if one.stands_for}
    names = [standard[name][0] if name in standard else name for name in now.dynamics.seen_names]
    given = named_values(now.problem.stated, "seen", {} if seen is None else seen, names)
    if missing := [name for name in names if name not in given]:
        raise OptionError(f"seen: the controls are chosen once {', '.join(missing)} is known; give it by name")
    try:
        whole = np.broadcast_shapes(shape, *(one.shape for one in given.values()))
    except ValueError:
        raise OptionError("seen: each value must have the shape of the states, or be one value") from None
    rows = [
        np.broadcast_to(one, whole).ravel()
        for one in (*states.reshape(len(states), *shape), *(given[name] for name in names))
    ]  # type: ignore[arg-type]
    known = np.array(rows, float).reshape(len(rows), int(np.prod(whole)))
    for row, name in zip(known[len(states) :], now.dynamics.seen_names, strict=True):
        if name in standard:
            shift, scale = (evaluate(one, now.data | by_name(now, known)) for one in standard[name][1:])
            row[:] = np.where(scale > 0, (row - shift) / np.where(scale > 0, scale, 1), 0)
    return known, whole


def require_policy_name(path: PathLike) -> None:
    require_writable(path)
    require_named_as(path, "JSON")


def _checksum(content: Mapping[str, Any]) -> str:
    return hashlib.sha256("".join(json.dumps(content[key]) for key in SUMMED).encode()).hexdigest()


def load_policy(path: PathLike) -> Policy:
    """Read what `solve --policy` or `Result.save_policy` wrote. The file holds data only, and needs no other.

    Example:
        `policy = ms.load_policy("orders.json")`, and then `policy(0, {"stock": 3})`.
    """
    from momentsdp.formats.arrays import unpacked
    from momentsdp.formats.files import reading

    try:
        with reading(path) as stream:
            content = json.load(stream)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise FormatError(f"{path}: format: this is not a policy of momentsdp")
    if content.get("version") != VERSION:
        raise FormatError(f"{path}: version: it is {quote(content.get('version'))}, and this release reads {VERSION}")
    if missing := [key for key in (*SUMMED, "checksum") if key not in content]:
        raise FormatError(f"{path}: {missing[0]}: this key is missing")
    if content["checksum"] != _checksum(content):
        raise FormatError(f"{path}: checksum: the file was changed or damaged after it was written")
    key = "model"
    try:
        source = source_of(from_document(content["model"], Path(path).parent))
        process, key = Process(Problem(Integration(source).statement)), "rule"
        module, name = RULES[content["rule"]]
        key, arrays = "arrays", content["arrays"]
        rule = getattr(import_module(f"momentsdp.{module}"), name).from_arrays(
            process, {one: unpacked(arrays[one]) for one in arrays}
        )
        return Policy(rule, source)
    except (MomentSDPError, AssertionError, AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise FormatError(f"{path}: {key}: it is damaged ({quote(error)})") from None
