"""What `solve` returns. All figures are in the model's own sense and units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from momentsdp.api.history import with_history
from momentsdp.api.naming import named_controls, named_plan, state_columns
from momentsdp.errors import OptionError
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.summary import aligned_text, html_table
from momentsdp.lowering.legend import Moments
from momentsdp.options import require_number
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.reports import tables
from momentsdp.reports.sheets import frame_of, plan_columns, report_of
from momentsdp.status import Status
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.outputs import require_apart, require_named_as
from momentsdp.textio.table_file import require_table_name, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from momentsdp.checker import Verdict
    from momentsdp.portfolio.feedback import Feedback

LONG_RUN_SECONDS = 5


@dataclass(frozen=True)
class RelaxationUsed:
    """The strongest relaxation that a run solved; all None if it needed none."""

    kind: str | None = None
    order: int | None = None
    solver: str | None = None
    value: float | None = None


@dataclass(frozen=True)
class MethodUsed:
    """A method that ran: its seconds, and how often it improved the plan and the bound."""

    name: str
    seconds: float
    plans: int
    bounds: int


@dataclass(frozen=True)
class Member:
    """Of a conflict: a constraint, a limit of a state or a fixed cell, at one stage."""

    what: str
    stage: int


@dataclass(frozen=True, repr=False)
class Result:
    """The best plan found, and a bound on every plan. `proof` says where the bound comes from."""

    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    plan: dict[str, list[Any]] | None
    relaxation: RelaxationUsed
    proof: str
    seconds: Mapping[str, float]
    message: str
    violation: float | None
    substeps: int | None
    integrator: str | None
    integration_error: float | None
    methods: Sequence[MethodUsed]
    plans: Sequence[dict[str, list[Any]]] | None
    plan_count: int | None
    plan_count_exact: bool | None
    _trajectory: Trajectory | None = field(compare=False)
    _problem: Problem = field(compare=False)
    _moments: Moments | None = field(compare=False)
    _feedback: "Feedback" = field(compare=False)
    _history: Sequence[tuple[float, float, float]] = field(compare=False)
    _tube: Box | None = field(compare=False)
    _inputs: Sequence[PathLike] = field(default=(), compare=False)
    _source: Source | None = field(default=None, compare=False)
    conflict: Sequence[Member] | None = None

    @property
    def index(self) -> list[str] | None:
        """The stages' labels."""
        return list(index.texts) if (index := self._problem.stated.index) else None

    @property
    def has_answer(self) -> bool:
        """A plan, or a policy."""
        return self.plan is not None

    def to_dict(self) -> dict[str, Any]:
        """The object that `momentsdp solve --json` prints."""
        hidden = ("_", "plans", "plan_count") if self.plans is None else ("_",)
        fields = {key: value for key, value in vars(self).items() if not key.startswith(hidden)}
        fields |= {
            "methods": list(map(asdict, self.methods)),
            "conflict": None if self.conflict is None else [asdict(one) for one in self.conflict],
        }
        fields |= {"index": self.index} if self.index else {}
        return {**fields, "status": str(self.status), "relaxation": asdict(self.relaxation)}

    def cost_to_go(self, t: int, state: Any) -> Any:
        """A bound on the cost from this state at stage t to the end: lower for a minimum, upper for a maximum.

        `state` is a dictionary by name, or values in the order of the states; arrays give many at once.
        """
        require_number("t", t, 0, self._problem.horizon, whole=True)
        columns, shape = state_columns(self._problem, t, state, self._feedback.usual_state(t))
        values = self._problem.sign * self._feedback.cost_to_go(t, columns) + 0.0
        return values.reshape(shape) if shape else float(values[0])

    def policy(self, t: int, state: Any, lookahead: int = 24, *, history: Any = None) -> dict[str, Any]:
        """The controls, by name, that look best `lookahead` stages ahead and on `cost_to_go` from there.

        In an array, a state with no feasible control gets NaN; a single one raises an error. `history` has earlier
        values by name, oldest first. Dwell times and `previous` follow it; without it they follow the plan.
        """
        require_number("t", t, 0, self._problem.horizon - 1, whole=True)
        require_number("lookahead", lookahead, 1, np.inf, whole=True)
        columns, shape = state_columns(self._problem, t, state, self._feedback.usual_state(t))
        if history is not None:
            columns, shape = with_history(self._problem, t, columns, shape, history, self._trajectory)
        controls = self._feedback.policy(t, columns, lookahead)
        if not shape and np.isnan(controls).any():
            raise OptionError(f"state: no control was found that leads on from this state at t = {t}")
        return named_controls(self._problem, controls, shape)

    def plot(self, path: PathLike | None = None, history: bool | None = None) -> "Figure":
        """Draw the plan over the relaxation's weights and the tube of states that the cells left.

        Args:
            path: Where to save it, as .png, .pdf or .svg.
            history: Whether to add how the plan and the bound moved; by default after a run of a few seconds.
        """
        from momentsdp.portfolio.bounding import quick_moments
        from momentsdp.reports.plots import plot_result

        require_apart([path], self._inputs)
        moments = self._moments or (
            quick_moments(self._problem) if self.plan and self._problem.stated.step is None and not self._tube else None
        )
        is_shown = self.seconds["total"] > LONG_RUN_SECONDS if history is None else history
        return plot_result(self._problem, self.to_dict(), moments, path, self._tube, self._history if is_shown else ())

    def to_csv(self, path: PathLike) -> None:
        """Write the plan with one row per stage; the controls are empty at t = N."""
        if self.plan is None:
            raise OptionError(f"there is no plan to write: the status is {self.status}")
        require_apart([path], self._inputs)
        require_named_as(path, "CSV")
        write_table(path, plan_columns(self._problem.stated, self.plan))

    def save_report(self, path: PathLike) -> None:
        """Write what `to_frame(report=True)` gives, as .csv or .xlsx."""
        require_apart([path], self._inputs)
        require_table_name(path)
        write_table(path, plan_columns(self._problem.stated, self._reported()))

    def _reported(self) -> dict[str, list[Any]]:
        if self.plan is None or self._trajectory is None or self._source is None:
            raise OptionError(f"there is no plan to report: the status is {self.status}")
        costs = self._problem.sign * np.asarray(self._trajectory.stage_costs) + 0.0
        return report_of(self._source, self.plan, named_plan(self._problem, self._trajectory), costs)

    def save_certificate(
        self, path: PathLike, gap: float = 1e-4, time_limit: float = 200, progress: Callable[[str], None] | None = None
    ) -> "Verdict":
        """Write the plan, and a proof of the best bound that can be checked. Returns what `verify` will say.

        Args:
            path: JSON text, packed if the name ends in .gz.
            gap: The proof is searched for anew, and need only come this near to the plan.
            time_limit: For that search, in seconds. The check takes no longer.
            progress: As for `verify`.
        """
        from momentsdp.api.certificates import save_certificate

        return save_certificate(self, self._source, self._inputs, path, gap, time_limit, progress)

    def to_frame(self, report: bool = False) -> Any:
        """The plan as a pandas DataFrame, by t or by the model's `index`. What has no value at a stage is NaN.

        A `report` also has the parameters, the definitions and `stage_cost`, whose last row is the terminal cost.
        """
        if self.plan is None:
            raise OptionError(f"there is no plan: the status is {self.status}")
        return frame_of(self._problem.stated, self._reported() if report else self.plan)

    def __repr__(self) -> str:
        return aligned_text("Result", tables.solve_summary(self.to_dict()) + tables.plan_lines(self.plan or {}))

    def _repr_html_(self) -> str:
        plan = html_table("Plan", tables.stage_rows(self.plan, index=self.index)) if self.plan else ""
        return html_table("Result", tables.solve_summary(self.to_dict())) + plan
