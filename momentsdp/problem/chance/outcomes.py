"""The outcomes of some noises together: as points to average over, as bins that cover them all, or drawn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.floats import FLOATS
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.model.statement import FiniteSets, Noise, Odds
from momentsdp.frontend.passes.laws import odds_error, odds_fault
from momentsdp.problem.chance.process import Values

# With `ends_at`, a continuous noise is also tried at its ends, with no weight; a normal one, so many deviations out.
# The first serves to steer by. The second shows that a limit cannot hold however far the noise goes.
RARE, FAR_OUT = 8.0, 1e6
BULK, TAILS = 4.5, (6.0, 8.0, np.inf)


class Law(NamedTuple):
    """As (outcomes, components): the ends of each bin, and the mean inside it."""

    low: Floats
    high: Floats
    mean: Floats
    odds: Odds


def listed(noise: Noise, stage: int) -> Law:
    domain = noise.variable.domain
    assert isinstance(domain, FiniteSets)
    members = domain.at(stage)
    return Law(members, members, members, noise.odds[domain.index[stage]])


def odds_rounding(count: int) -> float:
    """The relative error of so many constant probabilities. SciPy's grows with the mean, and so with their number."""
    return 64 * count * EPSILON


def _placed(noise: Noise, low: Floats, high: Floats, mean: Floats, odds: Floats) -> Law:
    shift, scale = map(nearest, noise.location)
    low, high, mean = ((shift + scale * one)[:, None] for one in (low, high, mean))
    return Law(low, high, mean, odds)


@lru_cache(maxsize=256)
def _gauss(is_normal: bool, count: int, ends_at: float) -> tuple[Floats, Floats]:
    module = np.polynomial
    points, weights = module.hermite_e.hermegauss(count) if is_normal else module.legendre.leggauss(count)
    ends = np.array([-1, 1] * bool(ends_at)) * (ends_at if is_normal else 1.0)
    return np.append(points, ends), np.append(weights / weights.sum(), 0 * ends)


def as_points(noise: Noise, stage: int, count: int, ends_at: float) -> Law:
    """A finite noise whole, and another by Gauss's rule."""
    if noise.variable.finite:
        return listed(noise, stage)
    points, weights = _gauss(noise.is_normal, count, ends_at)
    return _placed(noise, points, points, points, weights)


def as_bins(noise: Noise, stage: int, count: int, ends_at: float) -> Law:
    """Probabilities are right to 1e-12 of themselves, and means to 1e-10 of a bin."""
    if noise.variable.finite:
        members, _, _, odds = law = listed(noise, stage)
        if len(members) <= count or members.shape[1] > 1 or isinstance(odds, tuple):
            return law
        first = np.unique(np.linspace(0, len(members), count, endpoint=False).astype(int))
        low, high = members[first], members[np.append(first[1:], 0) - 1]
        mass = np.add.reduceat(odds, first)
        return Law(low, high, np.clip((np.add.reduceat(odds * members[:, 0], first) / mass)[:, None], low, high), mass)
    if count == 1 and noise.is_normal:
        low, high, mean, mass = np.array([[-np.inf], [np.inf], [0], [1]])
    elif not noise.is_normal:
        edges = np.linspace(-1, 1, count + 1)
        low, high, mean, mass = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2, np.diff(edges) / 2
    else:
        edges = np.append(np.linspace(0, BULK, -(-count // 2) + 1), TAILS if count > 4 else np.inf)
        mass = -np.diff([math.erfc(one / math.sqrt(2)) / 2 for one in edges])
        mean = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi) / mass
        low, high = np.append(-edges[1:], edges[:-1]), np.append(-edges[:-1], edges[1:])
        mean, mass = np.append(-mean, mean), np.tile(mass, 2)
    ends = np.array([-1, 1] * bool(ends_at)) * (ends_at if noise.is_normal else 1.0)
    low, high, mean = (np.append(one, ends) for one in (low, high, mean))
    return _placed(noise, low, high, mean, np.append(mass, 0 * ends))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """By name, each outcome's ends and mean. The `varying` odds are formulas, with the member that each outcome has.

    An outcome whose `fixed` odds are 0 is still possible. Unless it `is_whole`, these are only a sample.
    """

    low: dict[str, Floats]
    high: dict[str, Floats]
    mean: dict[str, Floats]
    fixed: Floats
    varying: list[tuple[tuple[Node, ...], Ints]]
    is_whole: bool

    def __len__(self) -> int:
        return len(self.fixed)

    def odds(self, values: Values) -> tuple[Any, Any]:
        """Along a last axis, which the values have with length 1: the probabilities, and which are possible."""
        odds: Any = self.fixed
        is_possible: Any = np.True_
        for formulas, members in self.varying:
            own = np.concatenate(np.broadcast_arrays(*program_of(formulas).run(FLOATS, values), np.ones(1))[:-1], -1)
            own = np.maximum(own, 0) / own.sum(axis=-1, keepdims=True)
            odds, is_possible = odds * own[..., members], is_possible & (own[..., members] != 0)
        return odds, is_possible


def joint(
    noises: Sequence[Noise], stage: int, law_of: Callable[..., Law], count: int, most: float, ends_at: float = 0.0
) -> Outcomes:
    """Past `most` outcomes, a fixed sample in which each noise is stratified."""
    laws = [law_of(one, stage, count, ends_at) for one in noises]
    sizes, random = [len(one.mean) for one in laws], np.random.default_rng(0)
    is_whole = math.prod(sizes) <= most
    picks = list(np.indices(sizes).reshape(len(sizes), -1)) if is_whole and sizes else []
    fixed, varying = np.ones(math.prod(sizes)) if is_whole else np.full(int(most), 1 / int(most)), []
    for at, (noise, law) in enumerate(zip(noises, laws, strict=True)):
        is_varying = isinstance(law.odds, tuple)
        if not is_whole:
            quantiles = (random.permutation(len(fixed)) + 0.5) / len(fixed)
            weights = np.ones(sizes[at]) / sizes[at] if is_varying else np.asarray(law.odds)
            picks.append(np.searchsorted(np.cumsum(weights), quantiles).clip(max=sizes[at] - 1))
            if not noise.variable.finite:
                points = _standard(noise, quantiles)
                laws[at], picks[at] = _placed(noise, points, points, points, fixed), np.arange(len(fixed))
            fixed = fixed * (sizes[at] if is_varying else 1)
        elif not is_varying:
            fixed = fixed * np.asarray(law.odds)[picks[at]]
        varying += [(law.odds, picks[at])] * is_varying
    low, high, mean = (
        {
            name: column[pick]
            for noise, law, pick in zip(noises, laws, picks, strict=True)
            for name, column in zip(noise.variable.names, np.asarray(law[part]).T, strict=True)
        }
        for part in range(3)
    )
    return Outcomes(low, high, mean, fixed, varying, is_whole)  # type: ignore[arg-type]


def _standard(noise: Noise, quantiles: Floats) -> Floats:
    from scipy.special import ndtri

    return ndtri(quantiles) if noise.is_normal else 2 * quantiles - 1


def drawn(noises: Sequence[Noise], stage: int, values: Values, quantiles: Floats) -> dict[str, Floats]:
    """From (noises, runs) quantiles, so that two policies can meet the same luck."""
    found = {}
    for noise, shares in zip(noises, quantiles, strict=True):
        if not noise.variable.finite:
            found[noise.variable.name] = nearest(noise.location[0]) + nearest(noise.location[1]) * _standard(
                noise, shares
            )
            continue
        members, _, _, odds = listed(noise, stage)
        if isinstance(odds, tuple):
            table = np.array(np.broadcast_arrays(*program_of(odds).run(FLOATS, values), shares)[:-1])
            at, fault = odds_fault(table, 1e-12)
            if fault and np.isfinite(table[:, at]).all():
                point = {name: np.broadcast_to(values[name], shares.shape)[at] for name in noise.reads}
                raise odds_error(noise, fault, point)
            picks = (np.cumsum(table, axis=0) < shares * table.sum(axis=0)).sum(axis=0)
        else:
            picks = np.searchsorted(np.cumsum(odds), shares)
        found |= dict(zip(noise.variable.names, members[picks.clip(max=len(members) - 1)].T, strict=True))
    return found
