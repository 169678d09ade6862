"""Write an expression in the model language, so that the parser reads the same one back."""

from decimal import Decimal, localcontext

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from momentsdp.language.functions import Comparison


def to_text(expr: sympy.Expr) -> str:
    return ModelPrinter().doprint(expr)


def short_decimal(number: sympy.Rational) -> str | None:
    """The number as a decimal, if it has an exact one of at most 17 digits."""
    with localcontext(prec=17):
        decimal = Decimal(number.p) / Decimal(number.q)
    return str(decimal).lower() if decimal.as_integer_ratio() == (number.p, number.q) else None


class ModelPrinter(StrPrinter):
    def _print_Rational(self, number: sympy.Rational) -> str:
        return short_decimal(number) or super()._print_Rational(number)

    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: sympy.Expr) -> str:
        return "exp(1)"

    def _print_Mul(self, product: sympy.Mul) -> str:
        coefficient, rest = product.as_coeff_Mul()
        if coefficient.is_Rational and coefficient.q > 1 and (decimal := short_decimal(coefficient)):
            return f"{decimal}*{self.parenthesize(rest, PRECEDENCE['Mul'], strict=True)}"
        return super()._print_Mul(product)

    def _print_Abs(self, call: sympy.Expr) -> str:
        return f"{call.func.__name__.lower()}({self.stringify(call.args, ', ')})"

    _print_Min = _print_Max = _print_Abs

    def _print_cot(self, call: sympy.Expr) -> str:
        return f"tan(pi/2 - ({self._print(call.args[0])}))"

    def _print_Lookup(self, lookup: sympy.Expr) -> str:
        return f"{lookup.args[0].name}[{self._print(lookup.args[1])}]"

    def _print_Where(self, where: sympy.Expr) -> str:
        return f"where({self.condition(where.args[0])}, {self.stringify(where.args[1:], ', ')})"

    def condition(self, test: sympy.Expr) -> str:
        if isinstance(test, Comparison):
            constant, rest = test.args[0].as_coeff_Add()
            return f"{self._print(rest)} {test.operator} {self._print(-constant)}"
        if test.is_Number:
            return f"{test} != 0"
        if test.is_Pow:  # the same test twice in a conjunction
            return self.condition(test.base)
        joiner = " and " if test.is_Mul else " or "
        return joiner.join(f"({self.condition(part)})" for part in test.args)
