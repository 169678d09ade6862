"""ncpol2sdpa on the generalised Rosenbrock function at order 2, with its own chordal extension."""

from typing import Any


def rosenbrock(count: int) -> tuple[Any, Any]:
    """The variables and the objective, multiplied out beforehand so that only the lowering is timed."""
    from ncpol2sdpa import generate_variables
    from sympy import Add

    x = generate_variables("x", count, commutative=True)
    return x, Add(1, *((100 * (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i]) ** 2).expand() for i in range(1, count)))


def lowered(variables: Any, objective: Any) -> Any:
    from ncpol2sdpa import SdpRelaxation

    relaxation = SdpRelaxation(variables)
    relaxation.get_relaxation(2, objective=objective, chordal_extension=True)
    return relaxation
