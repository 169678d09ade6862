"""Write a node of the stage program in the model language."""

from decimal import Decimal, localcontext
from fractions import Fraction

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.nodes import ONE, STAGE, TESTS, ZERO, Node, add, bits

# A graph that shares its parts, such as a Runge-Kutta step, is astronomically long as text.
LONGEST_TEXT = 2000

OR, AND, RELATION, SUM, PRODUCT, SIGN, POWER, ATOM = range(8)
RELATIONS = dict(zip(TESTS, ("==", ">", ">="), strict=True))
MIRRORED = {"==": "==", "!=": "!=", ">": "<", ">=": "<="}

# Text, or a node with the weakest binding that it may have without brackets. Below SUM it is a condition.
Piece = str | tuple[Node, int]


def to_text(node: Node, longest: int = LONGEST_TEXT) -> str:
    """Parameters go by name. Past `longest` characters the text ends in "..."."""
    written: list[str] = []
    length = 0
    stack: list[Piece] = [(node, SUM)]
    while stack and length <= longest:
        piece = stack.pop()
        if isinstance(piece, str):
            written.append(piece)
            length += len(piece)
            continue
        binding, pieces = (_condition if piece[1] < SUM else _value)(piece[0])
        stack += reversed(pieces if binding >= piece[1] else ["(", *pieces, ")"])
    text = "".join(written)
    return text if length <= longest else text[:longest] + " ..."


def spoken_name(name: str) -> str:
    """A helper is named by the user's own words for it and a mark, as in previous(u, 2)'."""
    return name.rstrip("'") if ")'" in name else name


def decimal_text(value: Fraction) -> str | None:
    """The number as a decimal, if it has an exact one of at most 17 digits."""
    with localcontext(prec=17):
        decimal = Decimal(value.numerator) / Decimal(value.denominator)
    return str(decimal).lower() if decimal.as_integer_ratio() == value.as_integer_ratio() else None


def _number(value: Fraction) -> tuple[int, list[Piece]]:
    text = str(value) if value.denominator == 1 and bits(value) < 70 else decimal_text(value) or str(value)
    return PRODUCT if "/" in text else SIGN if value < 0 else ATOM, [text]


def _negated(term: Node) -> Node | None:
    """What to print after a minus sign, if the term begins with one."""
    if term.op == "neg" or (term.op == "number" and term.payload < 0):
        return -term
    if term.op == "mul" and term.args[0].op == "number" and term.args[0].payload < 0:
        return -term.args[0] * term.args[1]
    return None


def _call(name: str, *arguments: Piece) -> tuple[int, list[Piece]]:
    return ATOM, [f"{name}(", *[piece for one in arguments for piece in (", ", one)][1:], ")"]


def _is_chosen_start(node: Node) -> bool:
    test, first, later = node.args
    return test.op == "is_zero" and test.args[0] is STAGE and first.payload == f"start({later.payload})'"


def _value(node: Node) -> tuple[int, list[Piece]]:
    op, args = node.op, node.args
    if op == "number":
        return _number(node.payload)
    if op == "expm":
        return ATOM, [f"({rounded(node)[0]!r})"]
    if op in ("pi", "input", "named"):
        return ATOM, [spoken_name(node.payload or "pi")]
    if op == "add":
        pieces: list[Piece] = [(args[0], SUM)]
        for term in args[1:]:
            negated = _negated(term)
            pieces += [" + ", (term, SUM)] if negated is None else [" - ", (negated, PRODUCT)]
        return SUM, pieces
    if op == "neg":
        return PRODUCT, ["-", (args[0], PRODUCT)]
    if op in ("mul", "div"):
        return PRODUCT, [(args[0], PRODUCT), "*" if op == "mul" else "/", (args[1], POWER)]
    if op in ("power", "pow"):
        return POWER, [(args[0], ATOM), "**", str(node.payload) if op == "power" else (args[1], POWER)]
    if op == "lookup":
        return ATOM, [f"{node.payload.name}[", (args[0], SUM), "]"]
    if op == "part":
        return ATOM, [f"substeps({', '.join(args[0].payload.carried)})[{node.payload}]"]
    if op == "snap":
        return _value(args[0])
    if op == "within":
        return _formatted(node.payload, args[3:])
    if op in TESTS:
        return _call("where", (node, OR), "1", "0")
    if op == "where" and _is_chosen_start(node):
        return _value(args[2])
    if op == "where":
        return _call("where", (args[0], OR), (args[1], SUM), (args[2], SUM))
    return _call(op, *((one, SUM) for one in args))


def _formatted(form: str, operands: tuple[Node, ...]) -> tuple[int, list[Piece]]:
    if form == "({}) % ({})":
        return PRODUCT, [(operands[0], PRODUCT), " % ", (operands[1], POWER)]
    first, *rest = form.split("{}")
    return ATOM, [first, *(piece for one, text in zip(operands, rest, strict=True) for piece in ((one, SUM), text))]


def _relation(difference: Node, relation: str) -> tuple[int, list[Piece]]:
    terms = difference.args if difference.op == "add" else (difference,)
    right = [negated for term in terms if (negated := _negated(term)) is not None]
    sides = [add(*(term for term in terms if _negated(term) is None)), add(*right)]
    if sides[1].names and not sides[0].names:
        sides, relation = sides[::-1], MIRRORED[relation]
    return RELATION, [(sides[0], SUM), f" {relation} ", (sides[1], SUM)]


def _condition(node: Node) -> tuple[int, list[Piece]]:
    if node.op in TESTS:
        return _relation(node.args[0], RELATIONS[node.op])
    if node.op == "where":
        test, chosen, other = node.args
        if test.op == "is_zero" and chosen is ZERO and other is ONE:
            return _relation(test.args[0], "!=")
        if other is ZERO:
            return AND, [(test, AND), " and ", (chosen, AND)]
        if chosen is ONE:
            return OR, [(test, OR), " or ", (other, OR)]
    return RELATION, [(node, SUM), " != 0"]
