"""Small random plants with labels, dwell times and soft limits, and every plan of one, worked out by hand."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, product

from hypothesis import strategies as st

LABELS = ("off", "eco", "boost")
ANY_PENALTY = st.none() | st.integers(0, 4)


@dataclass(frozen=True)
class Plant:
    """A store x that a mode fills and a demand draws. Each limit is hard if its penalty is None."""

    demand: tuple
    price: tuple
    power: tuple
    low: int
    high: int
    start: int
    stays: tuple
    before: int | None
    wall_penalty: int | None
    floor: int
    floor_penalty: int | None
    maximize: bool

    def document(self):
        soft = {} if self.wall_penalty is None else {"penalty": self.wall_penalty}
        rule = {"name": "reserve", "holds": f"x + where(mode == 'boost', 1, 0) >= {self.floor}"}
        mode = {"labels": list(LABELS), "min_dwell": dict(zip(LABELS, self.stays, strict=True))}
        return {
            "horizon": len(self.demand),
            "sense": "max" if self.maximize else "min",
            "index": [f"week {t + 1}" for t in range(len(self.demand))],
            "stage_cost": "-" * self.maximize + "price*power[mode]/2",
            "constraints": [rule | ({} if self.floor_penalty is None else {"penalty": self.floor_penalty})],
            "parameters": {"demand": list(self.demand), "price": list(self.price)},
            "tables": {"power": list(self.power)},
            "states": {
                "x": {"initial": self.start, "min": self.low, "max": self.high, "next": "x + power[mode] - demand"}
                | soft
            },
            "controls": {"mode": mode | ({} if self.before is None else {"before": LABELS[self.before]})},
        }

    def outcome(self, modes):
        """The cost as a minimum, and each (kind, stage) that the plan breaks."""
        x, cost, broken = self.start, Fraction(0), set()

        def limit(kind, stage, miss, penalty):
            broken.update([(kind, stage)] * (miss > 0 and penalty is None))
            return max(miss, 0) * (penalty or 0)

        for t, mode in enumerate(modes):
            cost += Fraction(self.price[t] * self.power[mode], 2)
            cost += limit("reserve", t, self.floor - x - (mode == 2), self.floor_penalty)
            x += self.power[mode] - self.demand[t]
            cost += limit("lower", t + 1, self.low - x, self.wall_penalty)
            cost += limit("upper", t + 1, x - self.high, self.wall_penalty)
        t = 0
        for mode, run in groupby(modes):
            began, t = t, t + len(list(run))
            if t < len(modes) and t - began < self.stays[mode] and (began or self.before not in (None, mode)):
                broken.add((LABELS[mode], t))
        return cost, broken

    def plans(self):
        return {modes: self.outcome(modes) for modes in product(range(3), repeat=len(self.demand))}


@st.composite
def plants(draw, penalties=ANY_PENALTY):
    horizon, small = draw(st.integers(2, 5)), st.integers(0, 3)
    series = st.tuples(*[small] * horizon)
    low, high = draw(small), draw(st.integers(3, 6))
    return Plant(
        demand=draw(series),
        price=draw(series),
        power=(0, draw(st.integers(1, 2)), draw(st.integers(3, 4))),
        low=low,
        high=high,
        start=draw(st.integers(low, high)),
        stays=draw(st.tuples(*[st.integers(1, 3)] * 3)),
        before=draw(st.none() | st.integers(0, 2)),
        wall_penalty=draw(penalties),
        floor=draw(small),
        floor_penalty=draw(penalties),
        maximize=draw(st.booleans()),
    )
