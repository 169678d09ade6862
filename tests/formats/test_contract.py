"""The files in formats/: schemas, and references that real output must match and that must go on opening."""

import contextlib
import json
import re
import shutil
import tomllib

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsdp as ms
from momentsdp.api.export_map import read_map
from momentsdp.examples import example_names
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.python_model import source_of
from tests.support.as_written import AsWritten
from tests.support.helpers import ROOT, example_document

FORMATS = ROOT / "formats"
REFERENCE = FORMATS / "reference"


def validate(content, schema):
    jsonschema.validate(content, json.loads((FORMATS / "schemas" / f"{schema}.schema.json").read_text()))


def tokens(text):
    """Numbers may differ in their last digits between machines, and with them what is packed or summed."""
    words = re.split(r"[\s,\[\]{}]+", re.sub(r'"(generator|reading|checksum)": .*', "", text))
    return [float(word) if re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", word) else word for word in words]


@pytest.mark.parametrize("name", ["tiny.dat-s", "tiny.cbf"])
def test_exports_match_the_references(name, folder):
    ms.relax(ms.load(shutil.copy(REFERENCE / "tiny.toml", folder))).write(name)
    for written in (name, f"{name}.map.json"):
        assert tokens((folder / written).read_text()) == pytest.approx(
            tokens((REFERENCE / written).read_text()), abs=1e-9
        )
    record = json.loads((folder / f"{name}.map.json").read_text())
    validate(record, "map")
    validate(record["model"], "model")


@pytest.mark.parametrize("solver", ["csdp", "sdpa", "dsdp"])
def test_stored_exports_and_solutions_still_open(solver):
    result = ms.recover(REFERENCE / "tiny.dat-s", REFERENCE / f"tiny.{solver}.sol")
    assert (result.objective, result.plan["p"], result.relaxation.solver) == (11, [1, 2], solver)


@given(st.sampled_from(["tiny.csdp.sol", "tiny.sdpa.sol", "tiny.dat-s.map.json"]), st.data())
@settings(max_examples=100)
def test_a_damaged_solution_or_map_gives_a_result_or_our_own_error(tmp_path_factory, name, data):
    folder = tmp_path_factory.getbasetemp() / "damaged"
    shutil.copytree(REFERENCE, folder, dirs_exist_ok=True)
    text = (REFERENCE / name).read_text()
    start = data.draw(st.integers(max(len(text) - 800, 0), len(text)))
    inserted = data.draw(st.text('019-.e \n{},"x', max_size=3))
    (folder / name).write_text(text[:start] + inserted + text[start + data.draw(st.integers(0, 3)) :])
    with contextlib.suppress(ms.MomentSDPError):
        result = ms.recover(folder / "tiny.dat-s", folder / (name if name.endswith("sol") else "tiny.csdp.sol"))
        # A damaged map may hold another model, and the answer is then that model's.
        held = read_map(folder / "tiny.dat-s").model
        expected = AsWritten(to_document(source_of(held))).optimum() if name.endswith("json") else 11
        assert result.objective == (expected and pytest.approx(float(expected)))


def test_a_stored_export_opens_even_if_the_lowering_has_changed(monkeypatch):
    monkeypatch.setattr("momentsdp.lowering.marginal.forms.LARGEST_DENSE_SET", 1)
    result = ms.recover(REFERENCE / "tiny.dat-s", REFERENCE / "tiny.csdp.sol")
    assert (result.status, result.objective, result.message) == ("optimal", 11, "")
    assert result.relaxation.value == pytest.approx(11)


@pytest.mark.parametrize("name", example_names())
def test_examples_follow_the_model_schema(name):
    validate(example_document(name), "model")


def test_the_published_models_and_those_of_the_manual_follow_it(command):
    pages = "".join(page.read_text("utf-8") for page in (FORMATS.parent / "docs").glob("*.md"))
    files = [path.read_text("utf-8") for path in FORMATS.parent.glob("benchmarks/models/[cho]*/*.toml")]
    for text in [*re.findall(r"-->\n```toml\n(.*?)```", pages, re.S), *files]:
        validate(tomllib.loads(text), "model")
    validate(command.json("solve", FORMATS.parent / "benchmarks/models/chance/forest.toml"), "solve")


def test_the_model_schema_refuses_a_misspelt_key():
    with pytest.raises(jsonschema.ValidationError):
        validate(example_document("steering") | {"stagecost": 1}, "model")


@pytest.mark.parametrize(
    ("name", "status"), [("inventory-24", 0), ("knight-five-moves", 0), ("three-variables", 0), ("infeasible", 3)]
)
def test_results_follow_their_schemas(name, status, command):
    validate(command.json("solve", name, status=status), "solve")
    validate(command.json("solve", name, "--all", status=status), "solve")
    validate(command.json("bound", name, status=status), "bound")
