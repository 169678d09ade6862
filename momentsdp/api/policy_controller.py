"""The controller of a model that needs a policy. That has a move for every state, so one solve serves many steps."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from momentsdp.api.controller import Controller, with_forecasts
from momentsdp.api.integration import Integration
from momentsdp.api.naming import named_controls, named_values, state_columns
from momentsdp.api.policy import known_at
from momentsdp.api.results import Result
from momentsdp.api.solve import solve
from momentsdp.engine.greedy import Greedy
from momentsdp.errors import OptionError, quote
from momentsdp.frontend.loading import from_document
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.statement import FiniteSets, is_helper
from momentsdp.frontend.python_model import Model, model_of, source_of
from momentsdp.options import Options
from momentsdp.problem.chance.process import Process
from momentsdp.problem.chance.rule import by_name
from momentsdp.problem.problem import Problem
from momentsdp.status import Status

REUSED = "The policy of an earlier step gave this move, so there are no figures for this state."


class PolicyController(Controller):
    def __init__(
        self, model: Model, *, time_limit: float | None = None, gap: float = 1e-6, threads: int | None = None
    ) -> None:
        self._options, self._values, self.move = Options(gap=gap, time_limit=time_limit, threads=threads), {}, None
        self._whole = self._model = model_of(source_of(model).copy())
        self._process = Process(Problem(Integration(source_of(model)).statement))
        self._result: Any = None
        main, self._has_begun = self._process.main, False
        self._past: dict[str, list[float]] = {name: [] for name, _ in main.stated.memory}
        unknown = {one.control for one in main.stated.dwells if one.before is None}
        for (name, _), helper in sorted(main.stated.memory.items(), key=lambda one: -one[0][1]):
            self._past[name] += [float(main.initial[main.column_of[helper]])] * (
                main.owners[main.column_of[name]].name not in unknown
            )
        for dwell in (
            one for one in main.stated.dwells if one.before and one.held < np.inf and one.control in self._past
        ):
            domain = main.owners[main.column_of[dwell.control]].domain
            assert isinstance(domain, FiniteSets) and dwell.before
            other = next(float(one) for one in np.concatenate(domain.sets)[:, 0] if one != dwell.before[0])
            if len(self._past[dwell.control]) <= dwell.held:
                self._past[dwell.control] = [other, *dwell.before * int(dwell.held)]
        self._kept = 1 + max(
            [
                0,
                *(lag for _, lag in main.stated.memory),
                *(stay for one in main.stated.dwells for stay in one.stays.values()),
            ]
        )

    @np.errstate(all="ignore")
    def step(
        self, state: Any = (), /, *, seen: Any = None, time_limit: float | None = None, **parameters: Any
    ) -> Result:
        """As for a plan, once the `seen` noises are known. It solves anew only where the last policy cannot serve."""
        changed = {
            name: one for name, one in parameters.items() if not np.array_equal(one, self._values.get(name, np.nan))
        }
        if changed:
            self._whole, self._model = with_forecasts(self._whole, changed)
            self._process, self._result = Process(Problem(Integration(source_of(self._model)).statement)), None
            self._values |= {name: np.array(one) for name, one in changed.items()}
        main = self._process.main
        states, shape = state_columns(main, 0, state, main.initial)
        if shape:
            raise OptionError("state: a controller takes one state at a time")
        known = known_at(self._process.rounds[1], states, (), seen)[0]
        measured = {
            name: float(one)
            for name, one in zip(main.names, states[:, 0], strict=False)
            if not is_helper(name) and name not in main.stated.designs
        }
        is_plain = self._process.is_endless or not any(map(is_helper, self._process.state_names))
        result, controls = None, None
        if self._result and self._result.has_answer and is_plain and self._result.evaluation != "exact":
            controls = self._controls(
                self._result, measured, known, self._past if self._has_begun and self._past else None
            )
            nothing: dict[str, Any] = dict.fromkeys(["objective", "bound", "gap", "evaluation", "standard_error"])
            result = replace(self._result, status=Status.FEASIBLE, message=REUSED, proof="none", methods=[], **nothing)
        if result is None or controls is None:
            limit, options = self._options.time_limit if time_limit is None else time_limit, self._options
            result = self._result = solve(
                self._started(measured), time_limit=limit, gap=options.gap, threads=options.threads
            )
            controls = self._controls(result, measured, known, None, must_move=True)
        now = self._process.rounds[1]
        self.move, self._has_begun = named_controls(main, controls, (), now.dynamics.control_names), True  # type: ignore[arg-type]
        happened = {
            name: float(one[0])
            for name, one in (
                by_name(now, known) | dict(zip(now.dynamics.control_names, controls, strict=True))
            ).items()
        }  # type: ignore[arg-type]
        self._past = {
            name: [*past, happened.get(name, past[-1] if past else 0.0)][-self._kept :]
            for name, past in self._past.items()
        }
        return result

    def _controls(
        self, result: Any, measured: dict[str, float], known: Any, history: Any, must_move: bool = False
    ) -> Any:
        """With no safe move, None; or the one that breaks the limits least."""
        process, count = result._process, len(result._process.state_names)
        if result.has_answer:
            now, states, _ = result._policy.states_at(0, measured, history)
            if not np.isnan(controls := result._policy.act(now, np.vstack([states, known[count:]]))).any():
                return controls
        if not must_move:
            return None
        greedy, point = (
            Greedy(process.rounds[1], lambda _: 0.0),
            np.vstack([process.main.initial[:, None], known[count:]]),
        )
        return greedy.controls(point, greedy.best(point)[0])

    def _started(self, measured: Mapping[str, float]) -> Model:
        """The model with this start, and with what has happened as its `before`."""
        document, main = to_document(source_of(self._model), as_written=True), self._process.main
        starts: dict[str, Any] = {}
        for section in ("states", "controls", "noises"):
            for name, keys in document.get(section, {}).items():
                is_vector = bool(keys.keys() & {"size", "names", "components"})
                elements = keys.get("components") or [
                    one for one in main.names if one == name or one.startswith(f"{name}[")
                ]
                if section == "states":
                    starts[name] = [measured[one] for one in elements] if is_vector else measured[name]
                if self._has_begun and (pasts := [self._past[one] for one in elements if one in self._past]):
                    length = max(map(len, pasts))
                    rows = [self._past.get(one) or pasts[0] for one in elements]
                    rows = np.array([[one[0]] * (length - len(one)) + one for one in rows]).T.tolist()
                    keys["before"] = rows if is_vector else [row[0] for row in rows]
        started = from_document(document, Path())
        source_of(started).is_measured = True
        return started.with_values(starts)

    def applied(self, controls: Mapping[Any, Any]) -> None:
        """Say what was really applied after the last step, or drawn, by name."""
        if not self._has_begun:
            raise OptionError("applied: there has been no step yet")
        main = self._process.main
        names = [name for name in main.names[main.state_count :] if not is_helper(name)]
        for name, value in named_values(main.stated, "applied", controls, names).items():
            if value.size != 1:
                raise OptionError(f"applied: expected one value of {name}, not {quote(value)}")
            self._past.get(name, [0.0])[-1] = value.item()
