"""A polynomial problem, or any other with one stage, in the user's own SymPy symbols."""

import re
from typing import Any

import sympy

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language.parser import NAME, RESERVED_NAMES, canonical_name
from momentsdp.frontend.language.symbolic import symbol
from momentsdp.frontend.language.sympy_input import bare
from momentsdp.frontend.model.written import is_list, items_of
from momentsdp.frontend.python_model import Model, source_of


def static(objective: Any, constraints: Any = (), sense: str = "min") -> Model:
    """A model of one stage, whose controls are the symbols in the objective and the constraints.

    Args:
        objective: A SymPy expression.
        constraints: Relations with <=, >= or `sympy.Eq`. A symbol's assumptions count too: its sign, and `integer`.
        sense: "min" or "max".

    Example:
        >>> import momentsdp as ms, sympy
        >>> x, y = sympy.symbols("x y")
        >>> round(ms.solve(ms.static(x * y, [x**2 + y**2 <= 2])).objective, 6)
        -1.0
    """
    if sense not in ("min", "max"):
        raise ModelError(f'sense: expected "min" or "max", not {quote(sense)}')
    relations = items_of(constraints) if is_list(constraints) else [constraints]
    if hasattr(constraints, "__next__"):
        relations = list(constraints)
    given = [bare(one) for one in (objective, *relations)]
    if text := next((one for one in given if isinstance(one, str)), None):
        raise ModelError(f"static: expected SymPy expressions, not the text {quote(text)}; for text, use Model")
    variables = sorted({one for part in given for one in _variables(part)}, key=_natural_order)
    if not variables:
        raise ModelError("static: there is no SymPy symbol in the objective or the constraints")
    model = Model(1)
    for variable in variables:
        name = _name_for(variable, source_of(model).names())
        signs = {"min": 0} if variable.is_nonnegative else {"max": 0} if variable.is_nonpositive else {}
        if variable.is_integer:
            signs = {"integer": True} | (
                {"min": 1} if variable.is_positive else {"max": -1} if variable.is_negative else signs
            )
        model.control(name, **signs)
        source_of(model).symbols[name] = variable
    cost, *rest = (in_own_names(source_of(model).symbols, one) for one in given)
    (model.minimize if sense == "min" else model.maximize)(cost)
    model.require(*rest)
    return model


def in_own_names(symbols: dict[str, Any], given: Any) -> Any:
    """With the user's symbols replaced by those of the controls that stand for them."""
    given = bare(given)
    renamed = {variable: symbol(name) for name, variable in symbols.items() if str(variable) != name}
    return given.xreplace(renamed) if renamed and hasattr(given, "xreplace") else given


def _variables(given: Any) -> set[Any]:
    free: set[Any] = getattr(given, "free_symbols", set())
    elements = {one for one in free if isinstance(one, sympy.Indexed)}
    return free - {one.base.label for one in elements} - {one.base for one in elements}


def _natural_order(variable: Any) -> list[Any]:
    """x2 comes before x10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(variable))]


def _name_for(variable: Any, taken: set[str]) -> str:
    name = canonical_name(str(variable))
    if not NAME.fullmatch(name):
        name = re.sub(r"\W+", "_", name).strip("_")
        name = name if NAME.fullmatch(name) else f"x_{re.sub('[^0-9]', '', name)}"
    while name in taken or name in RESERVED_NAMES:
        name += "_"
    return name
