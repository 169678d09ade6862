"""The thesis's two problems, at any size."""

from collections.abc import Iterable, Sequence
from typing import Any

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.model.written import is_list
from momentsdp.frontend.python_model import Model

ROOK_TABLES = ("rook_file", "rook_rank")
KNIGHT_MOVES = ((2, 1), (1, 2), (-1, 2), (-2, 1), (-2, -1), (-1, -2), (1, -2), (2, -1))


def inventory(demand: Sequence[Any], levels: Any, a: Any = 1, b: Any = 1, c: Any = 1, initial: Any = 0) -> Model:
    """Meet demand from stock `s` >= 0 and production `p` in `levels`, at cost a s + b p + c p^2.

    Each coefficient is a number or one value per period. `a` also prices the final stock, so a list for it
    has N + 1 values; with N, the last serves twice.
    """
    if not is_list(demand) or len(demand) == 0:
        raise ModelError(f"demand: expected a list with one value per period, not {quote(demand)}")
    if is_list(a) and len(a) == len(demand):
        a = [*a, list(a)[-1]]
    model = Model(len(demand), "inventory")
    d = model.parameter("d", demand)
    holding, linear, quadratic = model.parameter("a", a), model.parameter("b", b), model.parameter("c", c)
    s = model.state("s", initial=initial, min=0)
    p = model.control("p", values=levels)
    model.dynamics({s: s + p - d})
    model.minimize(stage=holding * s + linear * p + quadratic * p**2, terminal=holding * s)
    return model


def knight(board: int = 8, moves: int = 6, rooks: Iterable[Any] = (), angles: bool = True) -> Model:
    """Bring a knight from (1, 1) as near as it gets to the far corner, off every rook's file and rank.

    A rook is a pair (file, rank) or a square such as "g2". A move is an angle `phi`, as in the thesis, or
    with `angles=False` a vector (u, v).
    """
    import sympy

    if not isinstance(board, int) or board < 1:
        raise ModelError(f"board: expected a whole number of at least 1, not {quote(board)}")
    squares = [_square(rook, board) for rook in rooks]
    model = Model(moves, "knight")
    n = model.parameter("n", board)
    for axis, name in enumerate(ROOK_TABLES if squares else ()):  # only pictures read these
        model.table(name, [rook[axis] for rook in squares])
    x, y = (
        model.state(name, initial=1, values=sorted(set(range(1, board + 1)) - {rook[axis] for rook in squares}))
        for axis, name in enumerate("xy")
    )
    if angles:
        phi = model.control("phi", angle=True, values=[sympy.atan2(v, u) for u, v in KNIGHT_MOVES])
        u, v = sympy.sqrt(5) * sympy.cos(phi), sympy.sqrt(5) * sympy.sin(phi)
    else:
        u, v = model.control("move", components=["u", "v"], values=KNIGHT_MOVES)
    model.dynamics({x: x + u, y: y + v})
    model.minimize(terminal=(x - n) ** 2 + (y - n) ** 2)
    return model


def _square(rook: Any, board: int) -> tuple[int, int]:
    square = rook
    if isinstance(rook, str) and rook[1:].isdecimal():
        square = ord(rook[0].lower()) - ord("a") + 1, int(rook[1:])
    if not (is_list(square) and len(square) == 2 and all(line in range(1, board + 1) for line in square)):
        raise ModelError(f"rooks: {quote(rook)} is not a square of the {board} by {board} board")
    if 1 in tuple(square):
        raise ModelError(f"rooks: the rook on {quote(rook)} attacks the knight's first square")
    return square[0], square[1]
