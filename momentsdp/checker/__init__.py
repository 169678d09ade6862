"""Check a plan and a proof against a model file, with nothing but the standard library and python-flint.

No number in a certificate is believed. It holds hints (where to cut, which slopes, which multipliers), and the bound is
worked out from them in rationals and balls. Poor hints give a poor bound, never a false one.

The bound follows by six rules of inference, for a minimum:

    cutoff   A plan costs at least the cutoff, or else it is among those that the proof is about.    verdict.py
    split    An atom is below a number, or above it.                                                 verdict.py
    range    Each operation maps the ranges of its arguments into a range, and back.                 horizon.py
    dual     The cost, less products of rows that are not negative, is at most the cost.             dual.py
    cells    Along a plan, what an enclosure says of each move adds up, forward and backward.        cells.py
    bellman  Under chance, the least mean of a move's cost and the later bound is a bound.           chance.py

A certificate that breaks one of these is invalid:

    size, nesting, digits, work    It keeps to the limits.
    format, shape                  It is JSON of version 1, with the right kind of thing in each place.
    reference                      Each atom, row, state and axis that it names exists.
    cover                          Each tree has both sides of each of its splits.
    sign                           A multiplier has a free sign, or a monomial, only beside an equality.
    decision                       The plan has a value for each decision, inside its domain.
    step                           A state that it gives is where the dynamics lead.
    value                          Each formula has a value along it.
    constraint                     It keeps each constraint, and each state's domain; a policy, under every outcome.
    undercut                       It does not owe its cost to the tolerance.

Read: nodes, syntax, formulas, data, integrators, laws, model; certificate, plan; ranges, horizon; dual; forms, cells;
chance; verdict.
"""

from .certificate import Invalid
from .data import Unreadable
from .verdict import Verdict, verify

__all__ = ["Invalid", "Unreadable", "Verdict", "verify"]
