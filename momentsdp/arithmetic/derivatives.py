"""Derivatives as nodes. At a kink they are those of one side, and a jump has none."""

from collections.abc import Callable, Sequence

from momentsdp.arithmetic.nodes import ONE, ZERO, Node, add, call, compare, walk, where

# Of the argument and the result.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "sqrt": lambda x, y: where(compare(x, ">", 0), 1 / (2 * y), ZERO),
    "exp": lambda _, y: y,
    "log": lambda x, _: 1 / x,
    "sin": lambda x, _: call("cos", x),
    "cos": lambda x, _: -call("sin", x),
    "tan": lambda _, y: 1 + y * y,
    "atan": lambda x, _: 1 / (1 + x * x),
    "asin": lambda x, _: 1 / call("sqrt", 1 - x * x),
    "acos": lambda x, _: -1 / call("sqrt", 1 - x * x),
    "tanh": lambda _, y: 1 - y * y,
    "abs": lambda x, _: call("sign", x),
    "neg": lambda *_: -ONE,
    **dict.fromkeys(("snap", "within"), lambda *_: ONE),
}


def _derivative(node: Node, inner: list[Node]) -> Node:
    op, args = node.op, node.args
    if op == "add":
        return add(*inner)
    if op == "mul":
        return inner[0] * args[1] + args[0] * inner[1]
    if op == "div":
        return (inner[0] - node * inner[1]) / args[1]
    if op == "power":
        return node.payload * args[0] ** (node.payload - 1) * inner[0]
    if op == "pow":
        return args[1] * args[0] ** (args[1] - 1) * inner[0] + node * call("log", args[0]) * inner[1]
    if op in ("min", "max"):
        return where(compare(args[0], ">" if op == "max" else "<", args[1]), *inner)
    if op == "where":
        return where(args[0], *inner[1:])
    return _SLOPES[op](args[0], node) * inner[0] if op in _SLOPES else ZERO


def derivatives(roots: Sequence[Node], name: str) -> list[Node]:
    found: dict[Node, Node] = {}
    for node in walk(roots):
        if name in node.names:
            found[node] = ONE if node.op == "input" else _derivative(node, [found.get(one, ZERO) for one in node.args])
    return [found.get(root, ZERO) for root in roots]
