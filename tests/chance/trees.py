"""Small random models with noises, and their optimum by the whole scenario tree, in fractions."""

import itertools
import math
import random
from fractions import Fraction
from functools import cache


def _odds(rng, count):
    weights = [rng.choice([0, 1, 1, 2, 5]) for _ in range(count)]
    weights[rng.randrange(count)] += 1
    return [Fraction(one, sum(weights)) for one in weights]


class Tree:
    """States x (whole) and mode; controls u and v; w is seen or not, and the odds of z depend on the mode and on v."""

    def __init__(self, seed, endless=False):
        rng = random.Random(seed)
        self.horizon = "infinite" if endless else rng.randint(1, 3)
        self.discount = Fraction(rng.choice(["0.5", "0.9"] if endless else ["1", "0.9"]))
        self.sign, self.is_seen = rng.choice([1, -1]), rng.random() < 0.5
        self.ws = rng.sample([-2, -1, 0, 1, 2], rng.randint(1, 3))
        self.w_odds, self.z_odds = _odds(rng, len(self.ws)), [_odds(rng, 2) for _ in range(3)]
        self.us, self.start = rng.sample([-2, -1, 0, 1, 2], rng.randint(2, 4)), rng.randint(-1, 1)
        a, b, c = (rng.randint(-3, 3) for _ in range(3))
        self.cost = rng.choice(
            [
                f"(x + u + w - {a})**2/4 + {b}*v*z + u*w/10",
                f"abs(x - {a}) + max(u + w, {b}*z) + {c}*mode*v",
                f"where(x + w >= {a}, 3, u) + v/3 - {c}*z",
            ]
        )
        self.next = rng.choice(["x + u + w", "min(max(x + u - w, -3), 3)", "max(x + u, w) - z"])
        self.rule = rng.choice(["u + w + x <= 3", "x + u >= -2 - z", "u*v >= -1", "x - w + 2*v >= -2"])
        self.terminal = "0" if endless else f"{c}*x + mode"
        self.at_the_end = "0 <= 1" if endless or rng.random() < 0.6 else f"x >= {-abs(a)}"

    def document(self):
        ends = {"terminal_cost": self.terminal, "terminal_constraints": [self.at_the_end]}
        return {
            "horizon": self.horizon,
            "discount": str(self.discount),
            "sense": "min" if self.sign > 0 else "max",
            "stage_cost": self.cost,
            "constraints": [self.rule],
            **({} if self.horizon == "infinite" else ends),
            "tables": {"odds": [list(map(str, row)) for row in self.z_odds]},
            "noises": {
                "w": {"values": self.ws, "probabilities": list(map(str, self.w_odds)), "seen": self.is_seen},
                "z": {"values": [0, 1], "probabilities": "odds[mode + v]"},
            },
            "states": {
                "x": {"initial": self.start, "integer": True, "min": -3, "max": 3, "next": self.next},
                "mode": {"initial": 0, "values": [0, 1], "next": "z"},
            },
            "controls": {"u": {"values": self.us}, "v": {"values": [0, 1]}},
        }

    @staticmethod
    @cache
    def value(text, **values):
        return eval(text, {"where": lambda test, a, b: a if test else b}, {k: Fraction(v) for k, v in values.items()})

    def step(self, later, x, mode, choose=None):
        """The Bellman equation as a minimum. With `choose`, a policy picks the controls."""
        possible = [(w, odds) for w, odds in zip(self.ws, self.w_odds, strict=True) if odds]

        def move(u, v, ws):
            total = 0
            for (w, odds), (z, share) in itertools.product(ws, enumerate(self.z_odds[mode + v])):
                point = {"x": x, "mode": mode, "u": u, "v": v, "w": w, "z": z}
                if share:
                    if not self.value(self.rule, **point) or abs(following := self.value(self.next, **point)) > 3:
                        return math.inf
                    rest = self.discount * later(int(following), z)
                    total += odds * share * (self.sign * self.value(self.cost, **point) + rest)
            return total

        def best(ws, seen):
            return min(
                move(u, v, ws) for u, v in ([choose(x, mode, seen)] if choose else itertools.product(self.us, (0, 1)))
            )

        return sum(odds * best([(w, 1)], {"w": w}) for w, odds in possible) if self.is_seen else best(possible, None)

    def optimum(self, policy=None):
        """As a minimum; infinite if no policy is safe. Without an end, to 1e-11."""

        def chooser(t):
            def choose(x, mode, seen):
                found = policy(t, {"x": x, "mode": mode}, seen=seen)
                return found["u"], found["v"]

            return policy and cache(lambda x, mode, w: choose(x, mode, w and dict(w)))

        @cache
        def to_go(t, x, mode):
            if self.horizon == "infinite" and t == (300 if self.discount > 0.6 else 45):
                return 0.0
            if t == self.horizon:
                is_kept = self.value(self.at_the_end, x=x)
                return self.sign * self.value(self.terminal, x=x, mode=mode) if is_kept else math.inf
            own = choosers[0 if self.horizon == "infinite" else t]
            choose = own and (lambda x, mode, seen: own(x, mode, seen and tuple(seen.items())))
            return self.step(lambda *state: to_go(t + 1, *state), x, mode, choose)

        choosers = [chooser(t) for t in range(3)]
        return to_go(0, self.start, 0)
