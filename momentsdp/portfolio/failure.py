"""Follow a model that has no policy to a broken limit: the best choice at each round, and the worst luck."""

from typing import NamedTuple

import numpy as np

from momentsdp.engine.greedy import Greedy, sample_of
from momentsdp.engine.recursion import UNSAFE
from momentsdp.problem.chance.outcomes import FAR_OUT, RARE
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import by_name
from momentsdp.proof.policy_ledger import StateFunction

MOST_MOVES, MOST_ROUNDS = 4_000_000, 20_000


class Failure(NamedTuple):
    """`luck` has the noises of each round up to `now`, in which the limit is broken from `states`."""

    now: Round
    limit: str
    states: dict[str, float]
    luck: list[dict[str, float]]


@np.errstate(all="ignore")
def failure_of(process: Process, doom: StateFunction | None, ends_at: float = RARE) -> Failure | None:
    """Without a `doom`, every state is taken to be as bad as any other."""
    now, states, luck = process.rounds[0], process.start, []
    for _ in range(len(process.rounds) + MOST_ROUNDS * process.is_endless * bool(doom) + 200 * process.is_endless):
        greedy = Greedy(now, lambda _: 0.0)
        seen, options = sample_of(now, is_seen=True, ends_at=ends_at), greedy.first_options
        known = np.vstack([np.repeat(states, len(seen), axis=1), *seen.mean.values()])
        known = known[:, np.broadcast_to(seen.odds(now.data | by_name(now, states))[1], len(seen))]
        unseen = sample_of(
            now, is_seen=False, most=max(MOST_MOVES // (known.shape[1] * options.shape[1]), 1), ends_at=ends_at
        )
        options = np.concatenate(
            [np.repeat(options[:, None], known.shape[1], axis=1), greedy.best(known)[0][..., None]], 2
        )
        shape = (*options.shape[1:], len(unseen))
        controls = greedy.controls(
            np.repeat(known, shape[1], axis=1), options.reshape(len(options), shape[0] * shape[1])
        )
        values = by_name(now, known[..., None, None])
        values |= zip(now.dynamics.control_names, controls.reshape(-1, *shape[:2], 1), strict=True)
        is_possible, values = unseen.odds(now.data | values)[1], values | unseen.mean
        move = now.move(values)
        following = np.array([np.broadcast_to(one, shape).ravel() for one in move.states]).reshape(
            -1, int(np.prod(shape))
        )
        left = doom(process.rounds[now.later], np.nan_to_num(following)).reshape(shape) if doom and now.later else 0
        # How long the limits can still be kept; of two breaches, the larger counts as the sooner.
        lasts = np.where(move.miss > 0, -np.fmin(move.miss, UNSAFE), np.where(left > 0, left, UNSAFE))
        lasts = np.broadcast_to(np.where(is_possible, lasts, np.inf), shape)
        first = lasts.min(axis=2).max(axis=1).argmin()
        place = first, (choice := lasts[first].min(axis=1).argmax()), lasts[first, choice].argmin()
        point = {name: float(np.broadcast_to(one, shape)[place]) for name, one in values.items()}
        luck.append({name: point[name] for name in (*seen.mean, *unseen.mean)})
        if lasts[place] < 0:
            misses = [np.broadcast_to(one, shape)[place] for one in move.misses]
            limit = now.limit_in_words(int(np.argmax(misses))) if any(misses) else now.dynamics.cost.in_words
            return Failure(now, limit, {name: point[name] for name in process.state_names}, luck)
        if now.later is None:
            break
        now, states = process.rounds[now.later], following.reshape(-1, *shape)[(slice(None), *place)][:, None]
    return None if ends_at == FAR_OUT or process.has_finite_noises else failure_of(process, doom, FAR_OUT)
