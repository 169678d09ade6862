import itertools

import numpy as np
import pytest

import momentsdp as ms
from tests.support.as_written import AsWritten
from tests.support.helpers import model_from

OSCILLATOR = {
    "horizon": 6,
    "stage_cost": "(a - target)**2 + b**2 + 0.01*w**2",
    "terminal_cost": "(a - target)**2 + b**2",
    "parameters": {"target": 0.4},
    "states": {
        "a": {"initial": -1, "min": -2, "max": 2, "next": "0.95*a + 0.25*b"},
        "b": {"initial": 1, "min": -2, "max": 2, "next": "-0.25*a + 0.95*b + 0.3*w"},
    },
    "controls": {"w": {"values": [-1, 0, 1]}},
}


def heater(**limits):
    return {
        "horizon": 5,
        "stage_cost": "(x - 0.5)**2",
        "states": {"x": {"initial": 0, "next": "0.5*x + 0.5*on"}},
        "controls": {"on": {"values": [0, 1], **limits}},
    }


def started(document, **initial):
    states = {name: one | {"initial": initial[name]} for name, one in document["states"].items()}
    return document | {"states": states}


def test_each_step_is_the_optimum_of_its_own_model():
    controller, random = ms.Controller(model_from(OSCILLATOR)), np.random.default_rng(0)
    for target in (0.4, 0.4, -0.3, -0.3, -0.3, -0.3, -0.3):
        a, b = random.uniform(-1, 1, 2).round(3).tolist()
        result = controller.step({"a": a, "b": b}, target=target)
        document = started(OSCILLATOR, a=a, b=b) | {"parameters": {"target": target}}
        assert (result.status, result.objective) == ("optimal", pytest.approx(AsWritten(document).optimum()))
        assert (result.plan["a"][0], result.plan["b"][0]) == (a, b)


@pytest.mark.parametrize("history", [{"before": 0}, {}])
def test_dwell_times_hold_across_steps(history):
    controller, x, applied = ms.Controller(model_from(heater(min_up=3, min_down=2, **history))), 0.0, []
    for _ in range(16):
        applied.append(controller.step([x]).plan["on"][0])
        x = 0.5 * x + 0.5 * applied[-1]
    runs = [(value, len(list(run))) for value, run in itertools.groupby(applied)]
    assert len(runs) > 3
    assert all(length >= 2 + value for value, length in runs[not history : -1])


def test_previous_values_are_carried():
    document = heater(before=0) | {"stage_cost": "(x - 0.5)**2 + 0.3*on*previous(on, 2) - 0.1*on*previous(on)"}
    controller, history = ms.Controller(model_from(document)), [0, 0]
    for x in (0, 0.1, 0.2, 0.9, 0.3):
        result = controller.step({"x": x})
        expected = started(document, x=x) | {"controls": {"on": {"values": [0, 1], "before": history[-2:]}}}
        assert result.objective == pytest.approx(AsWritten(expected).optimum())
        history.append(result.plan["on"][0])
    assert set(history[2:]) == {0, 1}


def test_a_formula_that_reads_the_start_follows_the_state():
    document = heater() | {"terminal_constraints": ["x >= start(x)"]}
    controller = ms.Controller(model_from(document))
    for x in (0.1, 0.9):
        assert controller.step([x]).objective == pytest.approx(AsWritten(started(document, x=x)).optimum())


def test_a_step_has_its_own_time_limit_and_clear_errors():
    controller = ms.Controller(model_from(OSCILLATOR), time_limit=60)
    assert controller.step([0, 0], time_limit=0).status == "unknown"
    with pytest.raises(ms.ModelError, match="Did you mean 'target'"):
        controller.step([0, 0], targt=1)
    with pytest.raises(ms.OptionError, match="a, b"):
        controller.step([0])
