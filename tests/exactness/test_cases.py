"""Small models in awkward units, and kinds that users of other tools have reported. Each index derives its answers."""

import json
from fractions import Fraction
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent
CASES = {
    name: (FOLDER / kind / f"{name}.toml", case)
    for kind in ("exact", "reported")
    for name, case in json.loads((FOLDER / kind / "index.json").read_text()).items()
}


@pytest.mark.parametrize("name", CASES)
def test_the_right_answer(name, command):
    path, case = CASES[name]
    arguments = [case["command"], path, *case.get("options", [])]
    if case.get("status") == "error":
        command.refuses(*arguments, saying=["stage_cost" if "pole" in name else "initial"])
        return
    result = json.loads(command(*arguments, "--json").out)
    if "at_most" in case:
        assert result["status"] != "optimal" or result["value"] <= case["at_most"] + 1e-6
        assert result["certified"] is None or result["certified"] <= case["at_most"]
        return
    assert result["status"] == case["status"]
    if case["optimum"] is None:
        assert (command.status, result["bound"], result["plan"]) == (3, None, None)
        return
    optimum = float(Fraction(str(case["optimum"])))
    value, bound = (
        result[key] for key in (("objective", "bound") if case["command"] == "solve" else ("value", "certified"))
    )
    assert value == pytest.approx(
        optimum, rel=1e-14 if case.get("rational") and case["command"] == "solve" else 1e-6, abs=0
    )
    assert bound == pytest.approx(optimum, rel=2e-6, abs=0)
    sign = -1 if 'sense = "max"' in path.read_text() else 1
    assert sign * bound <= sign * optimum + 1e-15 * abs(optimum)
    assert result.get("plan_count") == case.get("plans")
