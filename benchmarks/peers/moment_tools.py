"""ncpol2sdpa and ncpoleon on the inventory problem, with one moment matrix per period as in our reduced form.

Production is scaled to [-1, 1]. Of the formulations tried, each tool has the fastest that gives the right value.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

LEVELS = np.arange(6.0)
MIDDLE = HALF_WIDTH = 2.5
STOCK_SCALE = 10.0
ORDER = len(LEVELS) - 1
LAGRANGE = polynomial.polyfromroots((LEVELS - MIDDLE) / HALF_WIDTH)


def _reduced_power(z: Any, one: Any, power: int) -> Any:
    """z**power modulo the Lagrange polynomial."""
    remainder = polynomial.polydiv([0] * power + [1], LAGRANGE)[1].round(14)
    return sum(float(c) * (z**k if k else one) for k, c in enumerate(remainder) if c)


def ncpol2sdpa_export(demand: Sequence[float], path: Path) -> float:
    """Write the SDPA file, and return the constant of the objective, which the file drops.

    The stock has a variable and a balance row: as a running sum, its cost for each stage would grow with the horizon.
    """
    from ncpol2sdpa import SdpRelaxation, generate_variables
    from sympy import Add

    scaled, scaled_stock = generate_variables("z", len(demand)), generate_variables("s", len(demand))
    production, stock = [MIDDLE + HALF_WIDTH * z for z in scaled], [STOCK_SCALE * s for s in scaled_stock]
    relaxation = SdpRelaxation([*scaled, *scaled_stock])
    relaxation.get_relaxation(
        -1,
        objective=Add(*((s + p + p**2).expand() for s, p in zip(stock, production, strict=True))),
        momentinequalities=scaled_stock,
        momentequalities=[
            s - before - p + d for s, before, p, d in zip(stock, [0, *stock], production, demand, strict=False)
        ],
        momentsubstitutions={z**k: _reduced_power(z, 1, k) for z in scaled for k in range(ORDER + 1, 2 * ORDER + 1)},
        extramonomials=[[z**k for k in range(ORDER + 1)] for z in scaled] + [[s**0, s] for s in scaled_stock],
    )
    relaxation.write_to_file(str(path))
    return float(relaxation.constant_term)


def ncpoleon_arguments(demand: Sequence[float]) -> dict[str, Any]:
    """For `ncpoleon.get_relaxation`. The stock has a matrix of its own: summing it up is four times slower."""
    from ncpoleon import generate_commutative_variables

    variables, vanishing, conditions, objective, before = [], [], [], 0, 0
    for period, need in enumerate(demand):
        (z,), one = generate_commutative_variables("z", 1, moment_matrix_id=2 * period, real=True, return_identity=True)
        (s,) = generate_commutative_variables("s", 1, moment_matrix_id=2 * period + 1, real=True)
        production, stock = MIDDLE * one + HALF_WIDTH * z, STOCK_SCALE * s
        objective = objective + stock + production + production**2
        variables += [z, s]
        vanishing.append(z ** len(LEVELS) - _reduced_power(z, one, len(LEVELS)) == 0)
        conditions += [s >= 0, stock - before - production + need * one == 0]
        before = stock
    return {
        "variables": variables,
        "level": ORDER,
        "objective": objective,
        "operator_constraints": vanishing,
        "moment_constraints": conditions,
    }


def ncpoleon_value(relaxation: Any) -> float:
    from ncpoleon.export import to_picos

    problem = to_picos(relaxation, "min", primal=False)[0]
    tolerances = ["rel_ipm_opt_tol", "abs_ipm_opt_tol", "rel_prim_fsb_tol", "rel_dual_fsb_tol"]
    problem.solve(solver="cvxopt", primals=None, max_iterations=60, **dict.fromkeys(tolerances, 1e-6))
    return float(problem.value)
