"""The thesis's chessboard: rooks, the lines that they attack, and the knight's paths."""

from collections.abc import Mapping, Sequence
from string import ascii_lowercase

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import walk
from momentsdp.frontend.builders import KNIGHT_MOVES, ROOK_TABLES
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.problem.problem import Problem
from momentsdp.reports.figures import PLAN_COLOUR

LARGEST_BOARD = 200
ATTACK_COLOUR = "#475569"


def _open_lines(problem: Problem) -> list[set[float]]:
    return [
        set(np.concatenate(one.domain.sets).ravel().tolist())
        for one in problem.states
        if isinstance(one.domain, FiniteSets)
    ]


def board_size(problem: Problem) -> int | None:
    """The board's side if the model is a knight on one, whatever its names; else None."""
    lines = _open_lines(problem)
    if problem.state_count != 2 or len(lines) != 2 or problem.most_choices != 8 or not problem.finite.all():
        return None
    values = problem.values(0, [*problem.initial, *problem.combinations(problem.controls, 0)])
    steps = [
        np.broadcast_to(evaluate(one.next.expr, values) - start, 8).round(9)
        for one, start in zip(problem.states, problem.initial, strict=True)
    ]
    corner = [
        float(node.exact)
        for node in walk([problem.terminal_cost.expr], into_constants=True)
        if node.op == "named" and node.exact
    ]
    used = lines[0] | lines[1]
    size = max(used | {side for side in corner if side in range(LARGEST_BOARD + 1) and side < 2 * max(used)})
    is_board = used <= set(range(1, LARGEST_BOARD + 1)) and set(zip(*steps, strict=True)) == set(KNIGHT_MOVES)
    return int(size) if is_board else None


def draw_board(axes: Axes, problem: Problem, size: int, plans: Sequence[Mapping[str, Sequence[float]]]) -> None:
    lines = np.arange(1, size + 1)
    edges = (0.5, size + 0.5)
    colours = ListedColormap(["#d9c7a7", "#f7f1e3"])
    axes.imshow(np.add.outer(lines, lines) % 2, cmap=colours, origin="lower", extent=(*edges, *edges))
    files, ranks = (sorted(set(lines.tolist()) - open_lines) for open_lines in _open_lines(problem))
    for closed, span in ((files, axes.axvspan), (ranks, axes.axhspan)):
        for line in closed:
            span(line - 0.5, line + 0.5, facecolor=ATTACK_COLOUR, alpha=0.3)
    caption = "shaded: attacked lines"
    if set(ROOK_TABLES) <= problem.stated.tables.keys():
        rooks = list(zip(*(problem.stated.tables[name] for name in ROOK_TABLES), strict=False))
    else:
        count = max(len(files), len(ranks)) * bool(files and ranks)
        rooks = [(files[min(at, len(files) - 1)], ranks[min(at, len(ranks) - 1)]) for at in range(count)]
        caption += "; rooks inferred from them" * bool(rooks)
    x, y = problem.names[:2]
    for position, plan in enumerate(plans):
        emphasis = {"alpha": 0.35, "linewidth": 1.2} if position else {"linewidth": 2.2, "zorder": 3}
        axes.plot(plan[x], plan[y], color=PLAN_COLOUR, marker="o", markersize=min(5, 60 / size), **emphasis)  # type: ignore[arg-type]
    for piece, (file, rank) in [*(("♜", rook) for rook in rooks), ("♞", tuple(problem.initial))]:
        axes.text(file, rank, piece, fontsize=230 / size, ha="center", va="center", zorder=4, family="DejaVu Sans")
    if size <= len(ascii_lowercase):
        axes.set_xticks(lines, list(ascii_lowercase[:size]))
        axes.set_yticks(lines)
    axes.set(xlim=edges, ylim=edges, xlabel=caption)
