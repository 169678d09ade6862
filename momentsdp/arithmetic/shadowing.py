"""A loop in exact arithmetic, whose balls grow as the true errors do and not as intervals do.

Each step is taken from the middles m_k of the balls, and leaves a fresh error r_k. With J_k enclosing the step's slopes
near m_k, the true state is off by e_(k+1) = J_k e_k + r_k. A stiff system needs thousands of bits without this.
"""

from functools import cache
from typing import Any

import numpy as np

from momentsdp.arithmetic.exact import PRECISIONS, Exact, arb, ctx
from momentsdp.arithmetic.intervals import Range
from momentsdp.arithmetic.nodes import Loop
from momentsdp.arithmetic.program import Rules, program_of, run_loop
from momentsdp.arithmetic.slopes import FLAT, SLOPES, Sloped
from momentsdp.arrays import Floats

# The slopes are enclosed this near to the middles, as a share and at least; and the floats of the errors are this safe.
NEAR, NEAREST, SAFETY = 2.0**-45, 1e-30, 1 + 2.0**-20


def with_shadowing(rules: Rules) -> Rules:
    """Call it inside `exact.settled`. Past the first precision, floats cannot hold the errors."""
    return _extended(tuple(rules.items())) if ctx.prec == PRECISIONS[0] else rules


@cache
def _extended(items: tuple[tuple[str, Any], ...]) -> Rules:
    rules = dict(items)
    return rules | {"loop": lambda loop, *values: _shadowed(rules, loop, values) or run_loop(rules, loop, *values)}


def _near(middles: Any) -> Range:
    reach = NEAR * np.abs(middles) + NEAREST
    return Range(middles - reach, middles + reach)


def _shadowed(rules: Rules, loop: Loop, values: tuple[Exact, ...]) -> list[Exact] | None:
    """None where a value does not exist, or the errors leave the range of the slopes."""
    if any(one is None for one in values):
        return None
    count, body = len(loop.carried), program_of(loop.body)
    held, now = dict(zip(loop.held, values[count:], strict=True)), [arb(one) for one in values[:count]]
    sums, middles, fresh = [arb(0)] * len(loop.summed), [], [[float(one.rad()) for one in now]]
    for _ in range(loop.count):
        now = [one.mid() for one in now]
        middles.append([float(one) for one in now])
        found = body.run(rules, held | dict(zip(loop.carried, now, strict=True)))
        if any(one is None for one in found):
            return None
        now, sums = [arb(one) for one in found[:count]], [a + b for a, b in zip(sums, found[count:], strict=True)]
        fresh.append([float(one.rad()) for one in now])
    if any(float(arb(one).rad()) > NEAREST + NEAR / 2 * abs(float(arb(one))) for one in held.values()):
        return None
    with np.errstate(all="ignore"):
        errors = _errors(loop, np.array(middles), np.array(fresh) + 1e-290, [float(arb(one)) for one in held.values()])
    if errors is None:
        return None
    return [one + arb(0, error) for one, error in zip([*(one.mid() for one in now), *sums], errors, strict=True)]


def _errors(loop: Loop, middles: Floats, fresh: Floats, held: list[float]) -> list[float] | None:
    """Of the last states, and of the sums. `fresh` has the first errors, and then those that each step adds."""
    count = len(loop.carried)
    inputs = {name: Sloped(_near(np.float64(one)), FLAT) for name, one in zip(loop.held, held, strict=True)}
    for name, column, unit in zip(loop.carried, middles.T, np.eye(count), strict=True):
        inputs[name] = Sloped(_near(column), Range(unit[:, None], unit[:, None]))
    found = program_of(loop.body).run(SLOPES, inputs)
    low, high = (
        np.array([np.broadcast_to(one.slope[side], middles.T.shape) for one in found]).transpose(2, 0, 1)
        for side in (0, 1)
    )
    slopes, sizes = (low + high) / 2, np.maximum(np.abs(low), np.abs(high)) * SAFETY
    blurs = (high - low) + NEAR * sizes
    # The first error passes through the product of the slopes, with their signs. All else is taken by its size.
    product, rest, in_sums = np.eye(count), np.zeros(count), np.zeros(len(loop.summed))
    for middle, slope, size, blur, added in zip(middles, slopes, sizes, blurs, fresh[1:], strict=True):
        first = np.abs(product) @ fresh[0]
        if not (first + rest <= (NEAR * np.abs(middle) + NEAREST) / 2).all():
            return None
        in_sums += size[count:] @ (first + rest)
        product, rest = slope[:count] @ product, size[:count] @ rest + blur[:count] @ first + added
    errors = np.append(np.abs(product) @ fresh[0] + rest, in_sums) * SAFETY
    return errors.tolist() if np.isfinite(errors).all() else None
