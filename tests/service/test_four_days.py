"""The heat pump in closed loop, with a plant that is not its model."""

import gc
import itertools
import tracemalloc

import numpy as np
import pytest

import momentsdp as ms
from tests.support.helpers import ROOT

FOLDER = ROOT / "benchmarks" / "models" / "service"


@pytest.mark.slow
def test_four_days_with_overrides_and_a_bad_reading():
    sheet = np.genfromtxt(FOLDER / "heat.data.csv", delimiter=",", names=True)[: 4 * 96]
    controller, random = ms.Controller(ms.load(FOLDER / "heat-pump.toml"), time_limit=0.3), np.random.default_rng(0)
    tank, applied, forced, memory = 45.0, [], set(), []
    for step, row in enumerate(sheet):
        if step == 96:
            tracemalloc.start()
        if step in (160, 280):
            gc.collect()
            memory.append(tracemalloc.get_traced_memory()[0])
        forecast = {name: sheet[name][step : step + 96] for name in ("price", "ambient", "demand")}
        result = controller.step({"T": 36.0 if step == 150 else tank}, **forecast)
        power = controller.move["power"]
        assert power in (0, 1.5, 3) and (step != 150 or result.status == "infeasible")
        if step % 50 == 49:
            controller.applied({"power": (power := 3 - power if power != 1.5 else 0)})
            forced.add(step)
        applied.append(power)
        heat = 0.45 * (tank + 278.15) / (tank + 10 - row["ambient"]) * power - row["demand"] * random.normal(1, 0.05)
        tank += 0.25 / 1.16 * (heat - 0.005 * (tank - 18))
        assert 38 < tank < 63
    tracemalloc.stop()
    switches = np.flatnonzero(np.diff(applied)) + 1
    assert all(later - earlier >= 3 or later in forced for earlier, later in itertools.pairwise(switches))
    assert memory[1] - memory[0] < 20e6
