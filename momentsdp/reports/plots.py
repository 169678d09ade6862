"""A plan over time, with the relaxation's distributions behind it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from momentsdp.arrays import Floats
from momentsdp.language.functions import symbol
from momentsdp.model.domains import wrap_angle
from momentsdp.relaxations.base import Moments, Weights
from momentsdp.reports.board import board_size, draw_board
from momentsdp.reports.figures import DATA_COLOUR, PLAN_COLOUR, WEIGHT_COLOUR, new_figure, saved
from momentsdp.reports.tables import number
from momentsdp.stages.problem import Problem
from momentsdp.textio.atomic import PathLike

MOST_PANELS = 24
PANELS_PER_COLUMN = 6
MOST_MARKED_STAGES = 60
MOST_TIES_DRAWN = 30
SOLVER_NOISE = 1e-3


def plot_result(problem: Problem, result: Mapping[str, Any], moments: Moments | None, path: PathLike | None) -> Figure:
    plan = result["plan"] or {}
    figures = ", ".join(
        f"{key} {number(result[key], 2 if key == 'gap' else 7)}" for key in ("objective", "bound", "gap")
    )
    subtitle = f"{result['status']}: {figures}"
    names = list(plan)[:MOST_PANELS]
    if len(plan) > len(names):
        subtitle += f" (the first {len(names)} of {len(plan)} variables)"
    columns = max(1, -(-len(names) // PANELS_PER_COLUMN))
    rows = max(1, -(-len(names) // columns))
    board = board_size(problem) if plan else None
    figure = new_figure(problem.stated.name, subtitle, 3 + 5 * columns + 3.5 * bool(board), max(1.4 + 1.6 * rows, 3))
    if not plan:
        figure.text(0.5, 0.45, "There is no plan to draw.", ha="center")
        return saved(figure, path)

    plans = (result.get("plans") or [plan])[:MOST_TIES_DRAWN]
    grid = figure.add_gridspec(rows, columns + bool(board))
    if board:
        draw_board(figure.add_subplot(grid[:, 0]), problem, board, plans)
    for position, name in enumerate(names):
        axes = figure.add_subplot(grid[position % rows, position // rows + bool(board)])
        _draw_variable(axes, problem, problem.names.index(name), [one[name] for one in plans], moments)
        is_lowest = position % rows == rows - 1 or position == len(names) - 1
        axes.tick_params(labelbottom=is_lowest)
        axes.set_xlabel("stage t" * is_lowest)
    handles: list[Any] = [Line2D([], [], color=PLAN_COLOUR, marker="o", markersize=4, label="plan")]
    if len(plans) > 1:
        handles.append(Line2D([], [], color=PLAN_COLOUR, alpha=0.3, label="tied plans"))
    if moments:
        handles.append(Patch(color=WEIGHT_COLOUR, alpha=0.35, label="relaxation: weights, or mean ± deviation"))
    if _demand(problem) is not None:
        handles.append(Patch(color=DATA_COLOUR, alpha=0.5, label="demand"))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return saved(figure, path)


def _demand(problem: Problem) -> Floats | None:
    """The series d of a model that is stock' = stock + production - d."""
    if (problem.state_count, len(problem.names)) != (1, 2):
        return None
    withdrawn = symbol(problem.names[0]) + symbol(problem.names[1]) - problem.states[0].next.expr
    series = problem.stated.series.get(withdrawn.name) if withdrawn.is_Symbol else None
    return None if series is None else series[: problem.horizon]


def _draw_variable(
    axes: Axes, problem: Problem, column: int, plans: Sequence[Sequence[float]], moments: Moments | None
) -> None:
    is_state, name, owner = column < problem.state_count, problem.names[column], problem.owners[column]
    stages = np.arange(len(plans[0]))
    if (demand := _demand(problem)) is not None:
        name = f"{'stock' if is_state else 'production'} {name}"
        if not is_state:
            axes.stairs(demand, np.arange(len(demand) + 1) - 0.5, fill=True, color=DATA_COLOUR, alpha=0.4)
    if moments and owner.finite:
        _draw_weights(axes, moments.weights.get(owner.name, ()), problem.columns_of(owner).index(column), len(stages))
    elif moments:
        mean, spread = moments.means[column, stages], moments.spreads[column, stages]
        mean = plans[0] + wrap_angle(mean - plans[0]) if owner.angle else mean
        noise = SOLVER_NOISE * problem.extreme[column]
        mean, spread = np.where(np.abs(mean - plans[0]) > noise, mean, plans[0]), spread * (spread > noise)
        places = stages if is_state else np.add.outer(stages, [-0.5, 0.5]).ravel()
        mean, spread = (np.repeat(values, len(places) // len(stages)) for values in (mean, spread))
        axes.fill_between(places, mean - spread, mean + spread, color=WEIGHT_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(places, mean, color=WEIGHT_COLOUR, alpha=0.6, linewidth=1)
    style = "default" if is_state else "steps-mid"
    for tied in plans[1:]:
        axes.plot(stages, tied, color=PLAN_COLOUR, alpha=0.2, drawstyle=style, marker="o" * (len(stages) == 1))
    marker = "o" if len(stages) <= MOST_MARKED_STAGES else ""
    axes.plot(stages, plans[0], color=PLAN_COLOUR, drawstyle=style, marker=marker, markersize=4, linewidth=1.4)
    axes.set_ylabel(name[:30], parse_math=False, usetex=False)
    axes.set_xlim(-0.5, problem.horizon + (0.5 if problem.states else -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_locator(
        MaxNLocator(5, steps=[1, 2, 5, 10], integer=isinstance(plans[0][0], int), min_n_ticks=1)
    )
    axes.use_sticky_edges = False
    axes.margins(y=0.15)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_weights(axes: Axes, runs: Sequence[Weights], component: int, stage_count: int) -> None:
    for run in runs:
        stage, member = np.nonzero(run.values > 0.01)
        if len(stage):
            side = float(np.clip(400 / stage_count, 4, 14))
            shade = 0.55 * np.clip(run.values[stage, member], 0, 1) ** 0.7
            axes.scatter(
                run.stages[stage],
                run.members[member, component],
                side**2,
                WEIGHT_COLOUR,
                marker="s",
                alpha=shade,
                linewidths=0,
            )
