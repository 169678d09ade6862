"""Where free integers can move along a direction that changes no formula, one step of it is enough to search."""

import math
from dataclasses import replace

import numpy as np
from flint import fmpq, fmpq_mat

from momentsdp.arithmetic.nodes import variable
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.model.statement import FiniteSets, Interval, Statement

MOST_INTEGERS, LONGEST_STEP = 100, 1000


def without_idle_directions(statement: Statement) -> Statement:
    """For a static model. It keeps each cost that a plan can have, but not each plan."""
    free = [
        one.name
        for one in statement.controls
        if isinstance(ends := one.domain, Interval) and ends.integer and np.isinf([ends.lower, ends.upper]).all()
    ]
    if statement.horizon > 1 or statement.states or not 0 < len(free) <= MOST_INTEGERS:
        return statement
    # The integers are read only through the linear forms in `rows`.
    waiting, rows = [one.expr for one in (statement.stage_cost, *statement.constraints)], []
    seen = set(waiting)
    while waiting:
        (terms,) = linear_terms([waiting.pop()], free)
        factors = [terms[variable(name)].exact if variable(name) in terms else 0 for name in free]
        if None in factors:
            return statement
        rows.append([fmpq(*(one or 0).as_integer_ratio()) for one in factors])
        waiting += (inner := [part for atom in terms for part in dict.fromkeys(atom.args) if part not in seen])
        seen.update(inner)
    reduced, rank = fmpq_mat(rows).rref()
    pivots = {next(at for at in range(len(free)) if reduced[row, at]) for row in range(rank)}
    steps = {
        name: math.lcm(*(int(reduced[row, at].q) for row in range(rank)))
        for at, name in enumerate(free)
        if at not in pivots
    }
    controls = (
        replace(one, domain=FiniteSets([np.arange(float(steps[one.name]))[:, None]], np.zeros(1, np.intp)))
        if steps.get(one.name, math.inf) <= LONGEST_STEP
        else one
        for one in statement.controls
    )
    return replace(statement, controls=tuple(controls)) if steps else statement
