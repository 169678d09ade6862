"""A long linear program, laid out from one stage's template in whole arrays, and certified from its duals."""

import numpy as np
from scipy import sparse

from momentsdp.backends.milp import LinearProgram, solve_linear
from momentsdp.lowering.linear.template import Enclosed, Template
from momentsdp.problem.problem import Problem
from momentsdp.problem.variable_bounds import rough_reach_of
from momentsdp.proof.claims import Bound, Scope
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock


def _tiled(problem: Problem, clock: Clock) -> tuple[Enclosed, int]:
    """With the columns of each stage in turn, and their number. Raises NotLinear."""
    templates = Template(problem, terminal=False), Template(problem, terminal=True)
    box, horizon, count = rough_reach_of(problem, clock).box, problem.horizon, problem.state_count
    stride = templates[0].width - 1 - count
    parts, is_equality, lower, upper, first = [], [], [], [], 0
    for template, stages in zip(templates, (np.arange(horizon), np.array([horizon])), strict=True):
        boxes, height = problem.boxes(box, stages, template is templates[1]), len(template.is_equality)
        rows, columns = template.rows[:, None], template.columns[:, None]
        rows = (rows > 0) * (rows + first + height * (stages - stages[0]))
        parts.append((rows, (columns > 0) * (columns + stride * stages), *template.entries(boxes, len(stages))))
        own, hinges = (
            np.ix_(np.array(template.states + template.controls, int), stages),
            template.hinge_ends(boxes, len(stages)),
        )
        lower.append(np.vstack([box.lower[own], np.zeros(hinges.shape)]).T.ravel())
        upper.append(np.vstack([box.upper[own], hinges]).T.ravel())
        is_equality.append(np.tile(template.is_equality, len(stages)))
        first += height * len(stages)
    rows, columns, middles, radii = (np.concatenate([one.ravel() for one in part]) for part in zip(*parts, strict=True))
    radii += np.finfo(float).eps * (horizon + 1) * np.abs(middles) * ((rows == 0) & (columns == 0))  # these add up
    shape = 1 + first, 1 + sum(map(len, lower))
    matrix, radius = (sparse.csr_array((values, (rows, columns)), shape) for values in (middles, radii))
    return Enclosed(matrix, radius, *map(np.concatenate, (is_equality, lower, upper))), stride


def solve_tiled(ledger: Ledger) -> None:
    """For a problem with no finite variable. Raises NotLinear."""
    problem, clock = ledger.problem, ledger.clock
    with clock.phase("compile"):
        program, stride = _tiled(problem, clock)
    table = sparse.csr_array(program.matrix)
    matrix, whole = table[1:, 1:], np.zeros(len(program.lower), bool)
    cost, ends = table[[0], 1:].toarray().ravel(), -table[1:, [0]].toarray().ravel()
    declared, count, horizon = problem.declared_box(), problem.state_count, problem.horizon
    places = np.arange(len(problem.names))[:, None] + stride * np.arange(horizon + 1)
    lower, upper = program.lower.copy(), program.upper.copy()
    for own, stated in ((lower, declared.lower), (upper, declared.upper)):  # derived ends would only blur the vertex
        own[places[:, :-1]], own[places[:count, -1]] = stated[:, :-1], stated[:count, -1]
    linear = LinearProgram(cost, matrix, ends, np.where(program.is_equality, ends, np.inf), lower, upper, whole)
    with clock.phase("solve"):
        answer = solve_linear(linear, clock.remaining)
    clock.count(libraries=1, linear_programs=1, linear_entries=matrix.nnz)
    if answer.solution is not None and answer.duals is not None:
        ledger.post(Bound(program.minorant(answer.duals)[0], Scope(), "relaxation"))
        with clock.phase("search"):
            ledger.submit(answer.solution[places[count:, :-1]], answer.solution[places[:count]])
