"""Bound a polynomial system from below by an identity that is checked in rational arithmetic:

    m (cost - cutoff + s) = sum_k g_k v_k' Q_k v_k + sum_j h_j p_j,   each Q_k positive semidefinite,

where the g_k are 1, the inequalities and some of their products, the h_j are the equalities, the v_k are vectors of
monomials, and m is a power of 1 + |x|^2. Then cost >= cutoff - s on the whole feasible set, however far it reaches.

Matrices well inside the cone are found in floats, rounded, and projected exactly onto the identity, after Peyrl and
Parrilo (2008). To make room inside, the monomials whose rows of Q must vanish are dropped first, and then other
directions, in faces.py.
"""

import math
from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, product
from operator import add

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly

from momentsdp.arithmetic.exact import rational, to_float
from momentsdp.arrays import Floats
from momentsdp.methods.static.barrier import Iterate, central_path
from momentsdp.methods.static.faces import Terms, on_a_face
from momentsdp.methods.static.polynomials import System, fraction, log_size, terms_of
from momentsdp.methods.static.unrolling import End


@dataclass(frozen=True)
class _Tuning:
    most_monomials: int = 130  # in one v_k, before any is dropped
    most_work: float = 1.5e9  # equations squared times entries: about a quarter of a second for a Newton step
    most_terms: int = 200_000  # in all the products of a g_k with two monomials
    most_products: int = 8  # with more linear inequalities than this, their products are left out
    far_bound: int = 10_000  # in scaled unknowns; a bound farther out only spoils the conditioning
    no_room: float = 1e-9  # a least eigenvalue this near zero is zero
    vanishing: float = 1e-5  # and then a diagonal entry below this share of the largest is zero too
    most_reductions: int = 10
    reluctance: int = 2**10  # a free polynomial is made small, so that it is used only where nothing else serves
    bits: int = 80  # kept after the binary point in rounding


TUNING = _Tuning()

Block = tuple[Terms, list[Terms]]
"""A g_k with its v_k."""


@dataclass(frozen=True)
class Certified:
    """`point` is where the relaxation puts its mass, as a start for a local search.

    The bound is on the cost less the `weights` times the free polynomials.
    """

    bound: End = -math.inf
    point: Floats | None = None
    weights: tuple[Fraction, ...] = ()


def attempts(system: System) -> Iterator[tuple[int, int]]:
    """Half the degree of the identity, and the power in m; the cheaper first."""
    first = max(1, (max(int(one.total_degree()) for one in system.polynomials) + 1) // 2)
    is_open = not all(system.unknowns[at].is_bounded for at in system.used)
    is_constrained = len(system.polynomials) > 1 or any(system.limits(at) for at in system.used)
    for extra in range(3):
        if math.comb(len(system.used) + first + extra, first + extra) <= TUNING.most_monomials:
            yield from [(first + extra, 0)] * (is_constrained or not extra)
            yield from [(first + extra, extra)] * (is_open and extra > 0)


def certify(
    system: System, attempt: tuple[int, int], cutoff: End, level: End, free: Sequence[fmpq_mpoly] = ()
) -> Generator[None, None, Certified]:
    """Stops at `level`. Without a cutoff, it tries to show that no point is feasible. Yields after each step."""
    context = system.cost.context()
    excess = system.cost - rational(Fraction(cutoff)) if math.isfinite(cutoff) else context.constant(-1)
    size = _size(excess)
    enough = to_float(rational(Fraction(cutoff) - Fraction(level)) / size) if math.isfinite(cutoff) else 0.5
    multiplier = sum((system.generators[at] ** 2 for at in system.used), context.constant(1)) ** attempt[1]
    units = [TUNING.reluctance * _size(one) for one in free]
    leaning = [terms_of(one / unit * multiplier) for one, unit in zip(free, units, strict=True)]
    identity = _Identity(system, attempt[0], excess / size * multiplier, multiplier, leaning)
    if (inside := (yield from identity.find_inside())) is None:
        return Certified()
    trail: list[Iterate] = []
    for iterate in central_path(identity.tensors, identity.target, inside):
        trail.append(iterate)
        shortfall = iterate.blocks[0][0, 0]
        if shortfall < 0.9 * enough or iterate.slack < 1e-4 * shortfall:
            break
        yield
    point = identity.point(trail[-1].dual) if trail else None
    for iterate in (trail[-back] for back in (1, 3, 6, 12, 24) if back <= len(trail)):
        yield
        if (exact := identity.checked(iterate.blocks)) is not None:
            if not math.isfinite(cutoff):
                return Certified(math.inf if exact[0] < 1 else -math.inf, point)
            weights = (fraction(one * size / unit) for one, unit in zip(exact[::-1], units[::-1], strict=False))
            return Certified(Fraction(cutoff) - fraction(exact[0] * size), point, tuple(weights)[::-1])
    return Certified(point=point)


def _size(polynomial: fmpq_mpoly) -> fmpq:
    return fmpq(2) ** max(map(log_size, polynomial.coeffs()), default=0)


def _times(first: Terms, second: Terms) -> Terms:
    found: Terms = {}
    for (one, factor), (other, value) in product(first.items(), second.items()):
        powers = tuple(map(add, one, other))
        found[powers] = found[powers] + factor * value if powers in found else factor * value
    return {powers: value for powers, value in found.items() if value}


def _weights(system: System) -> list[fmpq_mpoly]:
    """The g_k."""

    def near(inequalities: Sequence[fmpq_mpoly]) -> list[fmpq_mpoly]:
        at_zero = [(one, one(*[fmpq(0)] * len(system.generators))) for one in inequalities]
        return [one for one, value in at_zero if value <= TUNING.far_bound * _size(one - value)]

    pairs = [near(system.limits(at)) for at in system.used]
    found = [*near(system.inequalities), *(one for pair in pairs for one in pair)]
    linear = [one for one in found if one.total_degree() == 1]
    factors = combinations(linear, 2) if len(linear) <= TUNING.most_products else (p for p in pairs if len(p) == 2)
    found += [first * second for first, second in factors]
    return [system.cost.context().constant(1), *(one / _size(one) for one in found if not one.is_zero())]


class _Identity:
    """Its first block is s. Once a point inside is found, `tensors` and `target` are its equations, without the p_j."""

    def __init__(
        self, system: System, order: int, known: fmpq_mpoly, multiplier: fmpq_mpoly, free: list[Terms]
    ) -> None:
        count, used = len(system.generators), system.used

        def monomials(degree: int) -> list[Terms]:
            choices = (one for size in range(degree + 1) for one in combinations_with_replacement(used, size))
            return [{tuple(one.count(at) for at in range(count)): fmpq(1)} for one in choices]

        self.count, self.known = len(system.origin), terms_of(known)
        self.blocks: list[Block] = [(terms_of(-multiplier), monomials(0))]
        self.blocks += [(terms_of(g), monomials((2 * order - int(g.total_degree())) // 2)) for g in _weights(system)]
        self._drop(set())
        self.free: list[Terms] = [
            _times(terms_of(h / _size(h)), shift)
            for h in system.equalities
            if not h.is_zero()
            for shift in monomials(2 * order - int(h.total_degree()))
        ] + free

    def _columns(self) -> Iterator[tuple[int, int, int, Terms]]:
        """For each block and entry of its upper triangle, the polynomial that it multiplies."""
        for at, (weight, basis) in enumerate(self.blocks):
            for (row, first), (column, second) in combinations_with_replacement(enumerate(basis), 2):
                yield at, row, column, _times(weight, _times(first, second))

    def _drop(self, places: set[tuple[int, int]]) -> None:
        kept = [
            (weight, [one for row, one in enumerate(basis) if (at, row) not in places])
            for at, (weight, basis) in enumerate(self.blocks)
        ]
        self.blocks = [block for block in kept if block[1]]

    def _forced_zeros(self) -> set[tuple[int, int]]:
        """A monomial that must cancel, and that only diagonal entries of one sign produce, makes those zero."""
        sources, others = defaultdict(list), {*self.known, *(powers for one in self.free for powers in one)}
        for at, row, column, terms in self._columns():
            for powers, value in terms.items():
                sources[powers].append((at, row, value > 0))
                if row != column or at == 0:
                    others.add(powers)
        lone = (found for powers, found in sources.items() if powers not in others)
        return {(at, row) for found in lone if len({one[2] for one in found}) == 1 for at, row, _ in found}

    def _assemble(self) -> bool:
        """False if the equations have no solution, or are too many."""
        self.columns = list(self._columns())
        produced = {powers: None for *_, terms in self.columns for powers in terms}
        every = {**produced, **self.known, **{powers: None for one in self.free for powers in one}}
        self.rows = {powers: row for row, powers in enumerate(every)}
        if len(self.rows) ** 2 * (len(self.columns) + len(self.free)) > TUNING.most_work:
            return False
        self.matrix = self._floats([terms for *_, terms in self.columns])
        self.free_matrix, self.wanted = self._floats(self.free), self._floats([self.known])[:, 0]
        left, rank = _range_of(self.free_matrix)
        apart = left[:, rank:]
        left, rank = _range_of(apart.T @ self.matrix)
        if not rank or np.abs(left[:, rank:].T @ apart.T @ self.wanted).max(initial=0) > 1e-12:
            return False
        self.mixing = apart @ left[:, :rank]
        self.target, mixed = self.mixing.T @ self.wanted, self.mixing.T @ self.matrix
        self.tensors = [np.zeros((rank, len(basis), len(basis))) for _, basis in self.blocks]
        for (at, row, column, _), values in zip(self.columns, mixed.T, strict=True):
            self.tensors[at][:, row, column] = self.tensors[at][:, column, row] = values
        return True

    def _floats(self, polynomials: Sequence[Terms]) -> Floats:
        matrix = np.zeros((len(self.rows), len(polynomials)))
        for column, terms in enumerate(polynomials):
            matrix[[self.rows[powers] for powers in terms], column] = [to_float(value) for value in terms.values()]
        return matrix

    def find_inside(self) -> Generator[None, None, list[Floats] | None]:
        """Minimise r such that each Q_k + (r - 1) I is inside the cone, until r < 1."""
        if sum(len(weight) * len(basis) ** 2 for weight, basis in self.blocks) > TUNING.most_terms:
            return None
        for _ in range(TUNING.most_reductions):
            while places := self._forced_zeros():
                self._drop(places)
                yield
            if not self._assemble():
                return None
            flat = np.hstack([tensor.reshape(len(tensor), -1) for tensor in self.tensors])
            sizes = [len(basis) for _, basis in self.blocks]
            parts = np.split(np.linalg.lstsq(flat, self.target, rcond=None)[0], np.cumsum(np.square(sizes))[:-1])
            blocks = [part.reshape(size, size) for part, size in zip(parts, sizes, strict=True)]
            lift = 1 + 2 * max(np.linalg.norm(block) for block in blocks)
            traces = np.sum([np.trace(tensor, axis1=1, axis2=2) for tensor in self.tensors], axis=0)
            start = [np.array([[1 + lift]]), *(block + lift * np.eye(len(block)) for block in blocks)]
            for iterate in central_path([-traces[:, None, None], *self.tensors], self.target - traces, start):
                room, blocks = 1 - iterate.blocks[0][0, 0], iterate.blocks[1:]
                if room > TUNING.no_room:
                    return [block + room * np.eye(len(block)) for block in blocks]
                if room + iterate.slack < -1e3 * TUNING.no_room:
                    return None
                if iterate.slack < TUNING.no_room:
                    break
                yield
            least = TUNING.vanishing * min(max(block.max() for block in blocks), 1)
            places = {
                (at, int(row)) for at, block in enumerate(blocks) for row in np.flatnonzero(block.diagonal() < least)
            }
            if not (places := places - {(0, 0)}):
                pairs = list(zip(self.blocks, blocks, strict=True))[1:]
                self.blocks[1:] = [(weight, on_a_face(basis, block)) for (weight, basis), block in pairs]
                if sizes == [len(basis) for _, basis in self.blocks]:
                    return None
            self._drop(places)
        return None

    def point(self, dual: Floats) -> Floats | None:
        """The first moments. An unknown that has none is put at 0."""
        moments, width = self.mixing @ dual, len(next(iter(self.rows)))
        places = [self.rows.get(tuple(powers)) for powers in np.eye(width, dtype=int)[: self.count].tolist()]
        mass = moments[self.rows[(0,) * width]]
        return np.array([0.0 if row is None else moments[row] / mass for row in places]) if mass else None

    def checked(self, blocks: Sequence[Floats]) -> list[fmpq] | None:
        """The numbers of an exact identity near these matrices, if there is one: s first, and the free ones last."""
        values = np.array([blocks[at][row, column] * (1 + (row != column)) for at, row, column, _ in self.columns])
        free = np.linalg.lstsq(self.free_matrix, self.wanted - self.matrix @ values, rcond=None)[0]
        exact = [fmpq(round(value * 2**TUNING.bits), 2**TUNING.bits) for value in (*values.tolist(), *free.tolist())]
        polynomials = [*(terms for *_, terms in self.columns), *self.free]
        # An entry that multiplies a single monomial can take up that monomial's residual. Few are left for the others.
        absorbers = {next(iter(terms)): at for at, terms in enumerate(polynomials) if len(terms) == 1}
        missed = {
            powers: value for powers, value in self._residual(exact, polynomials).items() if powers not in absorbers
        }
        if any(missed.values()):
            for at, change in _least_change(missed, polynomials).items():
                exact[at] += change
        for powers, value in self._residual(exact, polynomials).items():
            if powers in absorbers:
                exact[absorbers[powers]] += value / polynomials[absorbers[powers]][powers]
        if any(self._residual(exact, polynomials).values()):
            return None
        matrices = [fmpq_mat(len(basis), len(basis)) for _, basis in self.blocks]
        for (at, row, column, _), value in zip(self.columns, exact, strict=False):
            matrices[at][row, column] = matrices[at][column, row] = value / (1 + (row != column))
        return exact if all(map(is_semidefinite, matrices[1:])) else None

    def _residual(self, values: Sequence[fmpq], polynomials: Sequence[Terms]) -> Terms:
        residual = dict.fromkeys(self.rows, fmpq(0)) | self.known
        for factor, terms in zip(values, polynomials, strict=True):
            for powers, value in terms.items():
                residual[powers] -= factor * value
        return residual


def _range_of(matrix: Floats) -> tuple[Floats, int]:
    """An orthogonal matrix whose first columns span the range, and how many those are."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=matrix.shape[1] < len(matrix))
    return left, int((values > 1e-11 * values.max(initial=0)).sum())


def _least_change(missed: Terms, polynomials: Sequence[Terms]) -> dict[int, fmpq]:
    """The shortest weights with which the polynomials sum to `missed` on its monomials, if any do."""
    helpers = [at for at, terms in enumerate(polynomials) if not missed.keys().isdisjoint(terms)]
    entries = [polynomials[at].get(powers, 0) for powers in missed for at in helpers]
    matrix, count = fmpq_mat(len(missed), len(helpers), entries), len(missed)
    normal = (matrix * matrix.transpose()).tolist()
    reduced, rank = fmpq_mat([[*row, value] for row, value in zip(normal, missed.values(), strict=True)]).rref()
    solution = fmpq_mat(count, 1)
    for row in reduced.tolist()[:rank]:
        if (pivot := next(at for at, value in enumerate(row) if value)) < count:
            solution[pivot, 0] = row[count]
    return dict(zip(helpers, (matrix.transpose() * solution).entries(), strict=True))


def is_semidefinite(matrix: fmpq_mat) -> bool:
    """A symmetric matrix has no negative eigenvalue just if det(z I + matrix) has no negative coefficient."""
    return all(value >= 0 for value in (-matrix).charpoly().coeffs())
