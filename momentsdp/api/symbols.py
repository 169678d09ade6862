"""Between the user's expressions at one stage and the nodes and polynomials that a relaxation is read in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import Chebyshev
from numpy.polynomial import Polynomial as Powers

from momentsdp.arithmetic.chebyshev_terms import Term
from momentsdp.arithmetic.nodes import Node, number, substitute, variable
from momentsdp.arrays import Floats
from momentsdp.errors import OptionError, quote
from momentsdp.frontend.language import symbolic
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.python_values import as_meant
from momentsdp.frontend.model.scope import IN_A_TOTAL, Scope
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import is_helper
from momentsdp.frontend.model.written import scalar
from momentsdp.frontend.static import in_own_names
from momentsdp.lowering.integrals import Frame, Polynomial, substituted
from momentsdp.options import require_number
from momentsdp.problem.problem import Problem

_TESTS = {"==": sympy.Eq, "!=": sympy.Ne, ">": sympy.Gt, ">=": sympy.Ge}


class Symbols:
    """A start that is chosen is a control of its own at t = 0, and goes by its state's name there."""

    def __init__(self, source: Source, problem: Problem, stage: Any) -> None:
        require_number("t", stage, 0, math.inf if problem.stated.is_endless else problem.horizon, whole=True)
        stage = min(stage, 1) if problem.stated.is_endless else stage
        self.source, self.problem, self.stage = source, problem, int(stage)
        self._starts = problem.stated.starts if stage == 0 else {}

    def node(self, expression: Any) -> Node:
        written = scalar("expression", as_meant(in_own_names(self.source.symbols, expression)))
        expr = Scope(self.source).formula(written, IN_A_TOTAL).expr
        for name in expr.names - {*self.problem.names, *self.problem.data(0)}:
            raise OptionError(
                f"expression: the relaxation does not hold {quote(spoken_name(name))}: no formula uses it"
            )
        return substitute([expr], {state: variable(control) for state, control in self._starts.items()})[0]

    def name(self, column: int) -> str | None:
        """As the user knows it; None for what a pass added."""
        name = self._own_name(column)
        is_hidden = is_helper(name) or self.problem.names[column] in self._starts
        return None if is_hidden else str(self.source.symbols.get(name, name))

    def _own_name(self, column: int) -> str:
        name = self.problem.names[column]
        return next((state for state, control in self._starts.items() if control == name), name)

    def symbol(self, column: int) -> sympy.Expr:
        """The one that the model handed out or was given. A loaded model has none, so it gets plain ones."""
        if column >= len(self.problem.names):
            return sympy.Symbol(f"sum'{column}")
        name = self._own_name(column)
        if name in self.source.symbols:
            return self.source.symbols[name]
        if is_helper(name) or self.source.files:
            return sympy.Symbol(spoken_name(name))
        vector, _, element = name.removesuffix("]").partition("[")
        if not element:
            return symbolic.symbol(name)
        names = self.source.variables[vector].names
        return symbolic.Lookup(symbolic.symbol(vector), names.index(element) if names else int(element))

    def is_angle(self, column: int) -> bool:
        return column < len(self.problem.names) and bool(self.problem.angle[column])

    def monomial(self, term: Term) -> sympy.Expr:
        """For an angle, the indices count 1, cos, sin, cos 2a, ..."""
        return sympy.Mul(*(self._factor(*one) for one in term))

    def _factor(self, column: int, index: int) -> sympy.Expr:
        if self.is_angle(column):
            return (sympy.cos if index % 2 else sympy.sin)((index + 1) // 2 * self.symbol(column))
        return self.symbol(column) ** index

    def unscaled(self, frame: Frame, polynomial: Polynomial) -> Polynomial:
        """In powers of the variables themselves."""

        def factor(column: int, index: int) -> Floats:
            alone, (centre, radius) = np.eye(index + 1)[index], frame.scales[column]
            member = (Chebyshev if frame.is_chebyshev else Powers)(alone)
            return alone if self.is_angle(column) else member(Powers([-centre / radius, 1 / radius])).coef

        return substituted(polynomial, factor)

    def expression(self, frame: Frame, given: Polynomial | Node) -> sympy.Expr:
        if isinstance(given, dict):
            terms = self.unscaled(frame, given).items()
            return sympy.Add(*(_coefficient(value) * self.monomial(term) for term, value in terms))
        data = {
            name: number(float(value)) for name, value in self.problem.data(self.stage).items() if name in given.names
        }
        expr = symbolic.to_sympy(substitute([given], data)[0], parameters=False)
        columns = {
            symbolic.symbol(name): self.symbol(self.problem.column_of[name]) for name in given.names - data.keys()
        }
        expr = expr.replace(
            lambda one: isinstance(one, symbolic.Comparison),
            lambda test: sympy.Piecewise((1, _TESTS[test.operator](test.args[0], 0)), (0, True)),
        )
        expr = expr.replace(symbolic.Where, lambda test, yes, no: sympy.Piecewise((yes, sympy.Ne(test, 0)), (no, True)))
        return expr.xreplace(columns)

    def in_monomials(self, frame: Frame, basis: Sequence[Polynomial | Node], gram: Floats) -> tuple[list[Any], Floats]:
        """The same square. A basis of nodes stays as it is."""
        rows = [self.unscaled(frame, one) for one in basis if isinstance(one, dict)]
        if len(rows) < len(basis):
            return [self.expression(frame, one) for one in basis], gram
        terms = sorted({term for row in rows for term in row}, key=self.graded)
        change = np.array([[row.get(term, 0.0) for term in terms] for row in rows])
        changed = change.T @ gram @ change
        return list(map(self.monomial, terms)), (changed + changed.T) / 2

    def degree(self, term: Term) -> int:
        return sum((index + 1) // 2 if self.is_angle(column) else index for column, index in term)

    def graded(self, term: Term) -> tuple[Any, ...]:
        """The order 1, x, y, x^2, x y, y^2, ..."""
        return self.degree(term), [(column, index if self.is_angle(column) else -index) for column, index in term]


def _coefficient(value: float) -> Any:
    return int(value) if abs(value) in (0, 1) else value
