"""Close the range of a control that only pays for a shortfall. No cutoff can, under chance."""

import numpy as np

from momentsdp.arithmetic.nodes import ONE, ZERO, variable
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.problem.problem import Box, Problem


def without_idle_slack(problem: Problem, box: Box) -> Box:
    """A box that holds, for every policy in this one, another that costs no more.

    Such a control moves no state and no law, enters the rest linearly, and never lowers the cost. So it need not pass
    the most that some constraint can ask of it.
    """
    stated, stages, box = problem.stated, np.arange(problem.horizon), box.copy()
    taken = frozenset().union(
        *(one.next.expr.names for one in problem.states),
        *(one.reads.union(one.variable.names) for one in stated.noises),
    )
    for column in problem.control_columns.tolist():
        name = problem.names[column]
        if (
            name in taken
            or problem.finite[column]
            or np.isfinite(box.upper[column]).all()
            or np.isinf(box.lower[column]).any()
        ):
            continue
        rules, own = [one for one in problem.constraints if name in one.expr.names], variable(name)
        cost, *rows = linear_terms([problem.stage_cost.expr, *(one.expr for one in rules)], [name])
        boxes = problem.boxes(box, stages)
        is_plain = all(row.keys() <= {ONE, own} for row in (cost, *rows)) and all(
            row.get(own, ZERO).exact for row in rows
        )
        if is_plain and not any(one.equality for one in rules) and np.all(boxes.range_of(cost.get(own, ZERO)).low >= 0):
            needs = [boxes.range_of(-row.get(ONE, ZERO) / row[own]).high for row in rows if row[own].exact > 0]  # type: ignore[operator]
            most = np.ceil(
                np.max(np.broadcast_arrays(box.lower[column, :-1], *needs), axis=0)
            )  # whole, in case it must be
            box.upper[column, :-1] = np.minimum(box.upper[column, :-1], most)
    return box
