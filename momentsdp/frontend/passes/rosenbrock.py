"""A step of RODAS3 (Sandu and others, 1997): third order, L-stable, and with no iteration.

With J the Jacobian of f at x,

(2/h - J) k_i = f(x + sum_j A_ij k_j) + sum_j C_ij k_j / h,        x + sum_i M_i k_i  is the next value.
"""

from collections.abc import Sequence
from fractions import Fraction

from momentsdp.arithmetic.derivatives import derivatives
from momentsdp.arithmetic.nodes import ZERO, Node, add, substitute, variable

A = ((), (0,), (2, 0), (2, 0, 1))
C = ((), (4,), (1, -1), (1, -1, Fraction(-8, 3)))
M = (2, 0, 1, 1)


def rosenbrock_changes(names: Sequence[str], flows: list[Node], length: Node) -> list[Node]:
    """`flows` are the rates of these states, and then those of quantities that no rate reads."""
    size = len(flows)
    columns = [derivatives(flows, name) for name in names] + [[ZERO] * size] * (size - len(names))
    factors = [[(2 / length if i == j else ZERO) - columns[j][i] for j in range(size)] for i in range(size)]
    for pivot in range(size):  # Gauss's elimination, in place and in the order of the states
        for row in factors[pivot + 1 :]:
            if row[pivot] is not ZERO:
                row[pivot] /= factors[pivot][pivot]
                for at in range(pivot + 1, size):
                    row[at] -= row[pivot] * factors[pivot][at]
    slopes: list[list[Node]] = []

    def mixed(weights: Sequence[int | Fraction], at: int) -> Node:
        return add(*(weight * slope[at] for weight, slope in zip(weights, slopes, strict=True)))

    for along, carried in zip(A, C, strict=True):
        rates = substitute(flows, {name: variable(name) + mixed(along, at) for at, name in enumerate(names)})
        slope = [rate + mixed(carried, at) * (1 / length) for at, rate in enumerate(rates)]
        for i in range(size):
            slope[i] -= add(*(factors[i][j] * slope[j] for j in range(i)))
        for i in reversed(range(size)):
            slope[i] = (slope[i] - add(*(factors[i][j] * slope[j] for j in range(i + 1, size)))) / factors[i][i]
        slopes.append(slope)
    return [mixed(M, at) for at in range(size)]
