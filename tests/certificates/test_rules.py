"""Each rule refuses its own invalid certificate, and the checker stands alone."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import flint
import pytest

import momentsdp as ms
from momentsdp import checker
from momentsdp.checker import certificate
from momentsdp.examples import example_path

HERE = Path(__file__).parent
INVALID = {path.name.partition(".")[0]: path for path in sorted((HERE / "invalid").iterdir())}
SOURCES = sorted(Path(checker.__file__).parent.glob("*.py"))


def is_refused_for(rule):
    verdict = ms.verify(HERE / "tank.toml", INVALID[rule])
    return verdict.status == "invalid" and verdict.message.endswith(f"(rule: {rule})")


def test_the_rules_at_the_top_are_those_with_an_invalid_certificate():
    listed = re.findall(r"(?m)^    ([a-z, ]+?)  ", checker.__doc__.partition("is invalid:")[2])
    assert set(", ".join(listed).split(", ")) == set(INVALID)


@pytest.mark.parametrize("rule", INVALID)
def test_each_invalid_certificate_is_refused_for_its_rule(rule):
    assert is_refused_for(rule)


@pytest.mark.parametrize("rule", INVALID)
def test_with_a_rule_switched_off_its_certificate_is_not_refused_for_it(rule, monkeypatch):
    require, reached = certificate.require, []

    def without(holds, name, *rest):
        if name == rule and not holds:
            reached.append(name)
            if rule == "work":  # or the check would go on for ever
                raise TimeoutError
        require(holds or name == rule, name, *rest)

    for path in SOURCES:
        if hasattr(module := sys.modules.get(f"momentsdp.checker.{path.stem}"), "require"):
            monkeypatch.setattr(module, "require", without)
    try:
        is_refused = is_refused_for(rule)
    except (LookupError, TypeError, ValueError, TimeoutError):
        is_refused = False
    assert reached and not is_refused


@pytest.mark.parametrize("text", ["", "[]", "\0\1", '{"format": "momentsdp-certificate", "version": 1, "cutoff": NaN}'])
def test_a_foreign_file_is_invalid(text, folder, command):
    Path("c.json").write_text(text)
    assert command.json("verify", "inventory-12", "c.json", status=4)["status"] == "invalid"


def test_with_no_evidence_there_is_no_bound(folder):
    Path("c.json").write_text(json.dumps({"format": "momentsdp-certificate", "version": 1, "cutoff": 112}))
    assert ms.verify("inventory-12", "c.json")[:3] == ("bounded", None, None)


@pytest.mark.parametrize(
    ("name", "status", "objective"),
    [("inventory-12", "optimal", 112), ("knight-five-moves", "optimal", 5), ("infeasible", "infeasible", None)],
)
def test_a_copy_of_the_checker_needs_only_flint(name, status, objective, folder, command):
    shutil.copytree(Path(checker.__file__).parent, folder / "checker")
    for one in Path(flint.__file__).parents[1].glob("*flint*"):
        (folder / one.name).symlink_to(one)
    assert command("solve", name, "--certificate", "c.json.gz").err == ""
    arguments = [sys.executable, "-E", "-S", "-m", "checker", example_path(name), "c.json.gz", "--json"]
    verdict = json.loads(subprocess.run(arguments, capture_output=True, check=False).stdout)
    assert (verdict["status"], verdict["objective"]) == (status, objective)


def test_a_certificate_replaces_no_input_and_has_a_fitting_name(folder, command):
    shutil.copy(example_path("inventory-12"), "model")
    command.refuses("solve", "model", "--certificate", "model", saying="would replace the input")
    command.refuses("solve", "model", "--certificate", "c.csv", saying="end the name in .json")
    command.refuses("verify", "model", "missing.json", saying="there is no certificate")


def test_a_sheet_that_runs_newest_first_is_not_misread(folder):
    Path("d.csv").write_text("day,d\n2026-01-03,3\n2026-01-02,0\n2026-01-01,0\n")
    text = example_path("inventory-12").read_text().replace("horizon = 12", "horizon = 3")
    Path("m.toml").write_text(re.sub(r"\nd = .*", '\nd = { csv = "d.csv", column = "d" }', text))
    ms.solve(ms.load("m.toml")).save_certificate("c.json")
    with pytest.raises(checker.Unreadable, match="newest first"):
        checker.verify(Path("m.toml"), Path("c.json"))
    verdict = ms.verify("m.toml", "c.json")
    assert verdict[:2] == ("optimal", 9) and "momentsdp read it" in verdict.message


def test_the_reference_certificate_still_opens():
    reference = HERE.parents[1] / "formats" / "reference"
    assert ms.verify(reference / "tiny.toml", reference / "tiny.certificate.json")[:2] == ("optimal", 11)
