"""A plan over time, with the relaxation's distributions behind it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import MINUS_ONE, ONE, variable
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.affine import summands
from momentsdp.lowering.legend import Moments, Weights
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.problem import Box, Problem
from momentsdp.reports.board import board_size, draw_board
from momentsdp.reports.figures import DATA_COLOUR, PLAN_COLOUR, WEIGHT_COLOUR, name_ticks, new_figure, saved
from momentsdp.reports.tables import number
from momentsdp.textio.atomic import PathLike

MOST_PANELS = 24
PANELS_PER_COLUMN = 6
# How far a deviation is drawn past the plan, in the plan's own ranges: a weak relaxation must not flatten it.
BAND_ROOM = 1
MOST_MARKED_STAGES = 60
MOST_TIES_DRAWN = 30
LONGEST_VECTOR_APART = 4
TUBE_COLOUR = "#059669"
SOLVER_NOISE = 1e-3


def plot_result(
    problem: Problem,
    result: Mapping[str, Any],
    moments: Moments | None,
    path: PathLike | None,
    tube: Box | None = None,
    history: Sequence[tuple[float, float, float]] = (),
) -> Figure:
    """`tube` holds the states that could still beat the plan; `history` has seconds, costs and bounds as a minimum.

    The result of a bound has its means drawn in place of a plan.
    """
    is_bound = "means" in result
    plan = _in_numbers(problem, result["means" if is_bound else "plan"] or {})
    keys = ("value", "certified") if is_bound else ("objective", "bound", "gap")
    figures = ", ".join(f"{key} {number(result[key], 2 if key == 'gap' else 7)}" for key in keys)
    subtitle = f"{result['status']}: {figures}"
    designs = [name for name in plan if name in problem.stated.designs]
    groups = _panels([name for name in plan if name not in designs] or designs)
    names = list(groups)[:MOST_PANELS]
    if len(groups) > len(names):
        subtitle += f" (the first {len(names)} of {len(groups)} variables)"
    if designs:
        subtitle += "\n" + ", ".join(
            f"{name} = {number(result['means' if is_bound else 'plan'][name][0], 6)}" for name in designs[:6]
        )
    columns = max(1, -(-len(names) // PANELS_PER_COLUMN))
    rows = max(1, -(-len(names) // columns))
    board = board_size(problem) if plan and not is_bound else None
    height = max(1.4 + 1.6 * (rows + bool(history)), 3)
    figure = new_figure(problem.stated.name, subtitle, 3 + 5 * columns + 3.5 * bool(board), height)
    if not plan:
        figure.text(0.5, 0.45, "There is no plan to draw.", ha="center")
        return saved(figure, path)

    plans = [_in_numbers(problem, one) for one in (result.get("plans") or [plan])[:MOST_TIES_DRAWN]]
    grid = figure.add_gridspec(rows + bool(history), columns + bool(board))
    if history:
        _draw_history(figure.add_subplot(grid[rows, :]), problem, history)
    if board:
        draw_board(figure.add_subplot(grid[:rows, 0]), problem, board, plans)
    times = _times(problem, plan)
    for position, name in enumerate(names):
        axes = figure.add_subplot(grid[position % rows, position // rows + bool(board)])
        if len(groups[name]) > 1:
            _draw_vector(axes, name, np.array([plan[one] for one in groups[name]]), times, problem.horizon)
            if (elements := [one.partition("[")[2][:-1] for one in groups[name]]) != list(
                map(str, range(len(elements)))
            ):
                name_ticks(
                    axes.xaxis if len(plan[groups[name][0]]) == 1 else axes.yaxis, range(len(elements)), elements, 12
                )
                axes.set_ylabel(name[:30], parse_math=False, usetex=False)
        else:
            _draw_variable(axes, problem, problem.column_of[name], [one[name] for one in plans], moments, times)
            if tube and problem.column_of[name] < problem.state_count:
                _draw_tube(axes, tube, problem.column_of[name], times)
        is_lowest = position % rows == rows - 1 or position == len(names) - 1 or problem.horizon == 1
        axes.tick_params(labelbottom=is_lowest)
        along = "stage t" if times is None else "time"
        if (index := problem.stated.index) and not axes.get_xlabel():
            name_ticks(axes.xaxis, range(len(index.texts)) if times is None else times, index.texts, 6)
            along = index.heading[:60]
        axes.set_xlabel(axes.get_xlabel() or along * is_lowest, parse_math=False, usetex=False)
    handles: list[Any] = [
        Line2D([], [], color=PLAN_COLOUR, marker="o", markersize=4, label="mean" if is_bound else "plan")
    ]
    if len(plans) > 1:
        handles.append(Line2D([], [], color=PLAN_COLOUR, alpha=0.3, label="tied plans"))
    if moments:
        handles.append(Patch(color=WEIGHT_COLOUR, alpha=0.35, label="relaxation: weights, or mean ± deviation"))
    if tube:
        handles.append(Patch(color=TUBE_COLOUR, alpha=0.3, label="surviving tube"))
    if _demand(problem) is not None:
        handles.append(Patch(color=DATA_COLOUR, alpha=0.5, label="demand"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return saved(figure, path)


def _in_numbers(problem: Problem, plan: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    labels = problem.stated.labels
    return {name: [labels[name].index(v) if isinstance(v, str) else v for v in row] for name, row in plan.items()}


def _draw_tube(axes: Axes, tube: Box, column: int, times: Floats | None) -> None:
    """The axes stay on the plan, since a tube can be far wider."""
    limits, lower, upper = axes.get_ylim(), tube.lower[column], tube.upper[column]
    places = np.arange(len(lower)) if times is None else times
    axes.fill_between(
        places, np.clip(lower, *limits), np.clip(upper, *limits), color=TUBE_COLOUR, alpha=0.2, linewidth=0
    )
    axes.set_ylim(limits)


def _draw_history(axes: Axes, problem: Problem, history: Sequence[tuple[float, float, float]]) -> None:
    seconds, *figures = np.array(history).T
    for values, label, colour in zip(figures, ("plan", "bound"), (PLAN_COLOUR, WEIGHT_COLOUR), strict=True):
        shown = problem.sign * np.where(np.isfinite(values), values, np.nan)
        axes.plot(seconds, shown, color=colour, drawstyle="steps-post", label=label)
    axes.set(xlabel="seconds of solving", ylabel="cost", xlim=(0, None))
    axes.legend(frameon=False, ncols=2)
    axes.spines[["top", "right"]].set_visible(False)


def _panels(names: list[str]) -> dict[str, list[str]]:
    """A panel for each name; for a long vector, one for all its elements."""
    vectors: dict[str, list[str]] = {}
    for name in names:
        vectors.setdefault(name.partition("[")[0], []).append(name)
    panels: dict[str, list[str]] = {}
    for vector, elements in vectors.items():
        panels |= {vector: elements} if len(elements) > LONGEST_VECTOR_APART else {one: [one] for one in elements}
    return panels


def _draw_vector(axes: Axes, name: str, values: Floats, times: Floats | None, horizon: int) -> None:
    """A row of colours for each element; with one stage, the values along the elements."""
    if values.shape[1] == 1:
        axes.plot(values[:, 0], color=PLAN_COLOUR, marker="o", markersize=3, linewidth=0.6)
        axes.set_xlabel("element")
    else:
        edges = np.arange(values.shape[1] + 1) - 0.5 if times is None else np.append(times, 2 * times[-1] - times[-2])
        mesh = axes.pcolormesh(edges[: values.shape[1] + 1], np.arange(len(values) + 1) - 0.5, values, cmap="Oranges")
        axes.set_xlim((-0.5, horizon + 0.5) if times is None else (0, times[-1]))
        axes.figure.colorbar(mesh, ax=axes, pad=0.01)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set_ylabel(name[:30] + "[i]", parse_math=False, usetex=False)


def _demand(problem: Problem) -> Floats | None:
    """The series d of a model that is stock' = stock + production - d."""
    if (problem.state_count, len(problem.names)) != (1, 2):
        return None
    terms = summands(problem.states[0].next.expr)
    for name, series in problem.stated.series.items():
        if terms == {**dict.fromkeys(map(variable, problem.names), ONE), variable(name): MINUS_ONE}:
            return series.floats[: problem.horizon]
    return None


def _times(problem: Problem, plan: Mapping[str, Sequence[float]]) -> Floats | None:
    """When each stage begins, if the model has a `step`."""
    if (step := problem.stated.step) is None:
        return None
    stages = np.arange(problem.horizon)
    designs = {name: np.float64(plan[name][0]) for name in problem.stated.designs}
    designs |= {problem.stated.starts[name]: value for name, value in designs.items()}
    times = np.append(0, np.cumsum(np.broadcast_to(evaluate(step, problem.data(stages) | designs), stages.shape)))
    return times if (np.diff(times) > 0).all() else None


def _draw_variable(
    axes: Axes,
    problem: Problem,
    column: int,
    plans: Sequence[Sequence[float]],
    moments: Moments | None,
    times: Floats | None,
) -> None:
    is_state, name, owner = column < problem.state_count, problem.names[column], problem.owners[column]
    stages = np.arange(len(plans[0]))

    def place(positions: Floats) -> Floats:
        """On a time axis a control spans its stage; on an axis of stages it is centred on its number."""
        return positions if times is None else np.interp(positions + 0.5 * (not is_state), np.arange(len(times)), times)

    spans = stages if is_state else np.add.outer(stages, [-0.5, 0.5]).ravel()
    if (demand := _demand(problem)) is not None:
        name = f"{'stock' if is_state else 'production'} {name}"
        if not is_state:
            axes.stairs(demand, np.arange(len(demand) + 1) - 0.5, fill=True, color=DATA_COLOUR, alpha=0.4)
    if moments and owner.finite:
        _draw_weights(
            axes, moments.weights.get(owner.name, ()), problem.columns_of(owner).index(column), len(stages), place
        )
    elif moments:
        mean, spread = moments.means[column, stages], moments.spreads[column, stages]
        mean = plans[0] + wrap_angle(mean - plans[0]) if owner.angle else mean
        noise = SOLVER_NOISE * problem.extreme[column]
        mean, spread = np.where(np.abs(mean - plans[0]) > noise, mean, plans[0]), spread * (spread > noise)
        mean[0] = plans[0][0] if name in problem.stated.starts else mean[0]
        places = place(spans)
        mean, spread = (np.repeat(values, len(places) // len(stages)) for values in (mean, spread))
        room = BAND_ROOM * np.ptp(plans[0]) or np.inf
        band = np.clip([mean - spread, mean + spread], min(plans[0]) - room, max(plans[0]) + room)
        axes.fill_between(places, *band, color=WEIGHT_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(places, mean, color=WEIGHT_COLOUR, alpha=0.6, linewidth=1)
    for position, values in reversed(list(enumerate(plans))):
        style: dict[str, Any] = {"alpha": 0.2} if position else {"linewidth": 1.4}
        axes.plot(place(spans), np.repeat(values, len(spans) // len(stages)), color=PLAN_COLOUR, **style)
    if len(stages) <= MOST_MARKED_STAGES and times is None:
        axes.plot(stages, plans[0], "o", color=PLAN_COLOUR, markersize=4)
    axes.set_ylabel(name[:30], parse_math=False, usetex=False)
    if times is None:
        axes.set_xlim(-0.5, problem.horizon + (0.5 if problem.states else -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.set_xlim(0, times[-1])
    axes.yaxis.set_major_locator(
        MaxNLocator(5, steps=[1, 2, 5, 10], integer=isinstance(plans[0][0], int), min_n_ticks=1)
    )
    if labels := problem.stated.labels.get(problem.names[column]):
        name_ticks(axes.yaxis, range(len(labels)), labels, 12)
    axes.use_sticky_edges = False
    axes.margins(y=0.15)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_weights(
    axes: Axes, runs: Sequence[Weights], component: int, stage_count: int, place: Callable[[Floats], Floats]
) -> None:
    for run in runs:
        stage, member = np.nonzero(run.values > 0.01)
        if len(stage):
            side = float(np.clip(400 / stage_count, 4, 14))
            shade = 0.55 * np.clip(run.values[stage, member], 0, 1) ** 0.7
            axes.scatter(
                place(run.stages[stage]),
                run.members[member, component],
                side**2,
                WEIGHT_COLOUR,
                marker="s",
                alpha=shade,
                linewidths=0,
            )
