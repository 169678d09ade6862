"""Shrink the vector v of a sum of squares v' Q v, where Q has a kernel that no choice of Q avoids.

That is so along each direction in which the leading terms vanish. The kernel shows first among the entries of one
degree. If it is rational, v can be made orthogonal to it, which leaves room inside the cone.
A wrong guess can only lose a proof.
"""

from collections import defaultdict
from fractions import Fraction
from itertools import groupby

import numpy as np
from flint import fmpq

from momentsdp.arithmetic.exact import rational
from momentsdp.arrays import Floats
from momentsdp.methods.static.polynomials import Powers

Terms = dict[Powers, fmpq]
# An eigenvalue below this share of the largest is 0. Its vector is then right to about the root of that.
VANISHING, ACCURACY = 1e-8, 2e-4


def _degree(terms: Terms) -> int:
    return sum(next(iter(terms)))


def _simplest(value: float) -> fmpq:
    near = (Fraction(value).limit_denominator(2**power) for power in range(14))
    return rational(next(one for one in near if abs(one - Fraction(value)) <= ACCURACY))


def on_a_face(basis: list[Terms], gram: Floats) -> list[Terms]:
    """The entries of `basis` are forms, in order of degree."""
    from scipy.linalg import qr

    kept: list[Terms] = []
    for _, group in groupby(range(len(basis)), lambda row: _degree(basis[row])):
        rows = list(group)
        values, vectors = np.linalg.eigh(gram[np.ix_(rows, rows)])
        kernel = vectors[:, values < VANISHING * gram.max()].T
        pivots = qr(kernel, pivoting=True)[2][: len(kernel)] if len(kernel) else []
        reduced = np.linalg.solve(kernel[:, pivots], kernel)
        for at in np.setdiff1d(range(len(rows)), pivots):
            terms = defaultdict(fmpq, basis[rows[at]])
            for pivot, weight in zip(pivots, map(_simplest, reduced[:, at].tolist()), strict=True):
                for powers, value in basis[rows[pivot]].items():
                    terms[powers] -= weight * value
            kept.append({powers: value for powers, value in terms.items() if value})
    return kept
