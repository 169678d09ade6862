"""A policy's picture: the spread of its paths, and its controls over the one or two states that vary most."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from momentsdp.arrays import Floats
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.statement import is_helper
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Rule
from momentsdp.problem.chance.simulation import Visit, visits
from momentsdp.reports.figures import PLAN_COLOUR, WEIGHT_COLOUR, name_ticks, new_figure, saved
from momentsdp.reports.tables import number
from momentsdp.resources import Clock
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.text import printable

RUNS, STAGES_WITHOUT_END, MOST_PANELS, MOST_MAPS = 400, 30, 6, 3
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def plot_policy(process: Process, record: Mapping[str, Any], rule: Rule | None, path: PathLike | None) -> Figure:
    heading = f"{record['status']}: objective {number(record['objective'], 6)}, bound {number(record['bound'], 6)}"
    if rule is None:
        return saved(new_figure(process.stated.name, heading, 7, 1.5), path)
    count = STAGES_WITHOUT_END + 1 if process.is_endless else len(process.rounds)
    paths = list(visits(rule, RUNS, count, np.random.default_rng(0), Clock()))[1:]
    dynamics = paths[0].now.dynamics
    states = [name for name in dynamics.state_names if not is_helper(name)]
    controls = [name for name in dynamics.control_names if not is_helper(name)]
    names = [*states[: max(MOST_PANELS - len(controls), MOST_PANELS // 2)], *controls][:MOST_PANELS]
    mapped = controls[:MOST_MAPS] if dynamics.state_names or dynamics.seen else []
    figure = new_figure(process.stated.name, heading, 7 + 4.5 * bool(mapped), 1.2 + 1.7 * max(len(names), 2))
    left, *right = figure.subfigures(1, 1 + bool(mapped), squeeze=False, width_ratios=[3, 2][: 1 + bool(mapped)])[0]
    panels = left.subplots(max(len(names), 1), 1, sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=False):
        _spread(axes, np.array([one.values[name] for one in paths if name in one.values]), name in controls)
        _name(process, axes.yaxis, name)
    panels[0].set_title(f"{RUNS} paths: the median, the middle half, and 5% to 95%", fontsize=9)
    panels[-1].set_xlabel("t")
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    if index := process.stated.index:
        name_ticks(panels[-1].xaxis, range(len(index.texts)), index.texts, 8)
    if mapped:
        _maps(
            right[0].subplots(len(mapped), 1, squeeze=False)[:, 0],
            mapped,
            rule,
            [one for one in paths if one.now.later],
        )
    return saved(figure, path)


def _name(process: Process, axis: Any, name: str) -> None:
    axis.set_label_text(printable(spoken_name(name)), **PLAIN)
    if labels := process.stated.labels.get(name):
        name_ticks(axis, range(len(labels)), labels, 8)
    elif process.main.lattices.get(name) == 1:
        axis.set_major_locator(MaxNLocator(nbins=5, integer=True))


def _spread(axes: Any, rows: Floats, is_held: bool) -> None:
    rows = np.vstack([rows, rows[-1:]]) if is_held else rows
    levels, stages = np.nanquantile(rows, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1, method="nearest"), np.arange(len(rows))
    for low, high in (levels[[0, 4]], levels[[1, 3]]):
        axes.fill_between(
            stages, low, high, color=WEIGHT_COLOUR, alpha=0.18, linewidth=0, step="post" if is_held else None
        )
    axes.plot(stages, levels[2], color=PLAN_COLOUR, drawstyle="steps-post" if is_held else "default")


def _line(now: Round, name: str, reached: Floats, count: int) -> Floats:
    span, margin = now.span(now.problem.owners[now.problem.column_of[name]], is_declared=True), np.ptp(reached) / 5
    return np.unique(span.nearest(np.linspace(reached.min() - margin, reached.max() + margin, count)))


def _maps(panels: Any, controls: list[str], rule: Rule, paths: list[Visit]) -> None:
    """Whatever is not drawn is as on one path, at the middle of the horizon."""
    visit = paths[len(paths) // 2]
    now, process, known = visit.now, rule.process, [*visit.now.dynamics.state_names, *visit.now.dynamics.seen_names]
    pooled = paths if process.is_endless or len(paths) < 3 else paths[max(now.stage - 2, 0) : now.stage + 3]
    reached = {name: np.concatenate([one.values[name] for one in pooled]) for name in known}
    scalars = {one.name for one in now.problem.variables}
    drawn = sorted(
        (one for one in known if one in scalars), key=lambda one: (not np.ptp(reached[one]), is_helper(one))
    )[:2]
    drawn = drawn[:1] if drawn and not np.ptp(reached[drawn[-1]]) else drawn
    lines = [_line(now, name, reached[name], 200 if len(drawn) == 1 else 41) for name in drawn]
    mesh, usual = dict(zip(drawn, np.meshgrid(*lines), strict=True)), int(np.argsort(visit.cost)[RUNS // 2])
    shape = np.broadcast_shapes(*(one.shape for one in mesh.values()))
    found = rule.act(
        now, np.array([np.broadcast_to(mesh.get(name, visit.values[name][usual]), shape).ravel() for name in known])
    )
    for axes, name in zip(panels, controls if drawn else (), strict=False):
        values = found[now.dynamics.control_names.index(name)].reshape(shape)
        if len(drawn) == 1:
            axes.plot(
                lines[0], values, color=PLAN_COLOUR, **({"marker": "o", "linestyle": ""} if len(values) < 60 else {})
            )
            _name(process, axes.yaxis, name)
        else:
            bar = axes.figure.colorbar(axes.pcolormesh(*lines, values, shading="nearest", cmap="viridis"), ax=axes)
            _name(process, bar.ax.yaxis, name)
            _name(process, axes.yaxis, drawn[1])
        _name(process, axes.xaxis, drawn[0])
    held = ", ".join(f"{spoken_name(name)} = {visit.values[name][usual]:.3g}" for name in known if name not in drawn)
    title = (
        "The policy" + f" at t = {now.stage}" * (not process.is_endless) + f"\nwith {printable(held)[:70]}" * bool(held)
    )
    panels[0].set_title(title, fontsize=9, **PLAIN)
