"""Files as other tools write them. Those in dialects/ state min 2x + 3y with xy >= 2.25 and x >= 2.5, which is 7.7,
apart from the two with a rank condition and the cut problem with a 30 by 30 matrix variable."""

import re
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import loadmat, savemat

import momentsdp as ms
from momentsdp.backends.base import Limits
from momentsdp.backends.registry import solve_program
from momentsdp.conic.duality import dual_program
from momentsdp.conic.program import ConicProgram
from momentsdp.formats.files import read_program
from tests.support.helpers import require_program

DIALECTS = Path(__file__).parent / "dialects"
PLAIN = (DIALECTS / "sdpa-suffix.sdpa").read_text()
# The largest eigenvalue of [[1, 2], [2, 1]], and 10: the greatest <C, X> + 10 with a trace of 1.
EIGENVALUE = (
    "VER\n1\nOBJSENSE\nMAX\nPSDVAR\n1\n2\nCON\n1 1\nL= 1\nOBJFCOORD\n3\n0 0 0 1\n0 1 0 2\n0 1 1 1\nOBJBCOORD\n10\n"
    "FCOORD\n2\n0 0 0 0 1\n0 0 1 1 1\nBCOORD\n1\n0 -1\n"
)


def optimum(program):
    return (-1 if program.maximize else 1) * program.objective(solve_program(program, "clarabel", Limits()).x)


def csdp_value(path):
    require_program("csdp")
    printed = subprocess.run(["csdp", path], capture_output=True, text=True).stdout
    return float(re.search(r"Dual objective value: (\S+)", printed)[1])


@pytest.mark.parametrize("name", ["block-letters.dat-s", "closing-text.dat-s", "entry-comments.dat-s", "suffix.sdpa"])
def test_what_csdp_or_sdpa_reads(name, folder, command):
    assert command("convert", DIALECTS / f"sdpa-{name}", "a.dat-s").status == 0
    assert ("line 12" in command.err) if "closing" in name else command.err == ""
    assert csdp_value("a.dat-s") == pytest.approx(7.7)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sdpa-full-matrices.dat-s", ["line 5", "dense"]),
        ("sdpa-one-eigenvalue.dat-s", ["line 12", "rank-one"]),
        ("sdpa-whole-variables.dat-s", ["line 12", "integer"]),
        ("cbf-extension-message.cbf", ["line 11", "rank-one conditions (PSDVARRANK1) are not supported"]),
    ],
)
def test_what_is_not_supported_is_named(name, words, folder, command):
    command.refuses("convert", DIALECTS / name, "a.dat-s", saying=words)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("2 -2\n", "2s 2L\n", None),
        ("-1.5\n", "-1.5 corner\n", None),
        ("-1.5\n", '-1.5"row 1\n', None),
        ("-1.5\n", "-1.5 ", None),
        ("0 1 1 2 -1.5\n", "{0, 1, 1, 2, -1.5}\n", None),
        ("2 2 2 2 -1\n", "2 2 2 2 -1\n*INTEGER\n\x1a", None),
        ("-1.5\n", "-1.5\n0 1 2 1 -1.5\n", "line 6: .*counts once"),
        ("2 2 2 2 -1\n", "2 2 2 2 -1\n*SOS1\n*1 2\n", r"line 12: the section '\*SOS1' is not supported"),
    ],
)
def test_more_sdpa_dialects(old, new, warning, folder):
    (folder / "a.dat-s").write_text(PLAIN.replace(old, new, 1))
    with pytest.warns(ms.InputWarning, match=warning) if warning else warnings.catch_warnings(action="error"):
        program = read_program("a.dat-s")
    assert optimum(program) == pytest.approx(7.7)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.dat-s", PLAIN + "INTEGER\n1\n2\n", "line 12: 'INTEGER' is neither an entry nor a supported section"),
        ("a.dat-s", PLAIN.replace("0 2 1 1", "second block\n0 2 1 1"), "line 8: .*numbers follow it"),
        ("a.dat-s", "* integer\n* 1\n" + PLAIN, "line 1: integer variables"),
        ("a.dat-s", PLAIN + "O 2 2 2 -1\n", "line 12: expected the matrix number"),
        ("a.dat-s", PLAIN + "-2 2 1 1 1\n", "line 12: .*indicator"),
        ("a.dat-s", PLAIN.replace("-1.5", "-1.5 0.5"), "line 5: .*complex"),
        ("a.dat-s", PLAIN.replace("-1.5", "-1.5*2"), "line 5"),
        ("a.dat-s", PLAIN.replace("2 -2", "2Q -2"), "line 3: the kind of the block '2Q' is not supported"),
        ("a.dat-s", "1\n1\n2\n1\n0 1\n1 0\n1 0\n0 1\n", "line 5: .*dense"),
        ("a.dat", PLAIN, "dense"),
        ("a.cbf", EIGENVALUE + "SOS\n1\n", "line 25: the section 'SOS' is not supported"),
        ("a.cbf", EIGENVALUE.replace("0 1 0 2", "0 1 0 1e308"), "overflows"),
    ],
    ids=lambda value: value[-20:],
)
def test_more_refusals(name, text, words, folder):
    (folder / name).write_text(text)
    with pytest.raises(ms.FormatError, match=words):
        ms.convert(name, "b.cbf")


def test_the_rest_of_a_cbf_sequence_is_not_dropped_in_silence(folder):
    (folder / "a.cbf").write_text(EIGENVALUE.replace("CON\n", "INT\n0\nCON\n") + "CHANGE\nOBJBCOORD\n0\n")
    with pytest.warns(ms.InputWarning, match="only the first problem"):
        assert optimum(read_program("a.cbf")) == pytest.approx(13)


def test_a_matrix_variable_becomes_the_y_of_sdpa(folder):
    ms.convert(DIALECTS / "cbf-matrix-variable.cbf", "a.dat-s")
    assert read_program("a.dat-s").variables == 30
    assert "* sense: min" in (folder / "a.dat-s").read_text()
    assert csdp_value("a.dat-s") == pytest.approx(257.58996)
    ms.convert(DIALECTS / "cbf-matrix-variable.cbf", "a.mat")
    assert loadmat("a.mat")["At"].shape == (900, 30)


@pytest.mark.parametrize(("sense", "value"), [("MAX", 13), ("MIN", 9)])
def test_the_dual_form_keeps_the_sense_and_the_constant(sense, value, folder):
    (folder / "a.cbf").write_text(EIGENVALUE.replace("MAX", sense))
    for source, target in [("a.cbf", "b.dat-s"), ("b.dat-s", "c.mat"), ("c.mat", "d.cbf")]:
        ms.convert(source, target)
        assert optimum(read_program(target)) == pytest.approx(value)
    assert read_program("b.dat-s").variables == 1
    assert f"OBJSENSE\n{sense}" in (folder / "d.cbf").read_text()


def test_a_matrix_variable_with_many_constraints_stays_as_it_is(folder):
    (folder / "a.cbf").write_text(EIGENVALUE.replace("1 1\nL= 1", "2 1\nL= 2").replace("0 0 1 1 1", "1 0 1 0 1"))
    (folder / "a.cbf").write_text((folder / "a.cbf").read_text().replace("MAX", "MIN"))
    ms.convert("a.cbf", "b.dat-s")
    program = read_program("b.dat-s")
    assert (program.variables, program.is_dual, optimum(program)) == (1, False, pytest.approx(11))


@given(st.integers(0, 10**6), st.booleans())
@settings(max_examples=25)
def test_the_dual_has_the_same_optimum(seed, maximize):
    """Both sides are built around an interior point; some variables have a row to themselves and some have none."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(9, 4))
    for row in random.choice(9, 3, replace=False):
        matrix[row] *= np.arange(4) == random.integers(4)
    inside = np.array([0, 1, 1, 1, 0, 1, 1, 0, 1.0])
    offset = inside - matrix @ random.normal(size=4)
    cost = matrix.T @ (inside + np.eye(9)[0] * random.normal())
    program = ConicProgram(cost, 3.0, sparse.csr_array(matrix), offset, 1, 2, np.array([2, 2]), maximize)
    assert optimum(dual_program(program)) == pytest.approx(optimum(program), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "value"), [({}, 5), ({"c": 0}, 0), ({"b": 0}, 0), ({"c": np.zeros((0, 0))}, 0), ({"K": None}, 5)]
)
def test_sedumis_shorthands(change, value, folder):
    """min x + 2y + 3z with x + y = 1 and y + z = 2 is 5, at y = z = 1."""
    content = {"A": [[1, 1, 0], [0, 1, 1]], "b": [[1], [2]], "c": [[1], [2], [3]], "K": {"l": 3}} | change
    savemat("a.mat", {name: part for name, part in content.items() if part is not None})
    ms.convert("a.mat", "a.cbf")
    assert optimum(read_program("a.cbf")) == pytest.approx(value, abs=1e-6)
