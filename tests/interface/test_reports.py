import subprocess

import pytest

import momentsdp as ms
from momentsdp.examples import example_names
from tests.support.helpers import example_document, model_from, require_program

TYPESET_IN_CI = ("knight-two-rooks", "machine-replacement", "steering", "three-variables")
HOSTILE = r"50% $\frac{ <script> \input{x} & _"


def test_explain_shows_the_three_steps(command):
    text = command("explain", "inventory-12", "--form", "literal").out
    polynomial = "p**8 - 12*p**7 + 58*p**6 - 144*p**5 + 193*p**4 - 132*p**3 + 36*p**2 = 0"
    for words in (polynomial, "m1(p) + m2(p) + m1(s)", "Hankel matrix of size 5", "12 of size 5"):
        assert words in text
    assert command.json("explain", "inventory-12")["sizes"]["blocks"] == [{"size": 4, "count": 12}]


def test_explain_expands_the_knights_polynomial_exactly():
    text = ms.relax(ms.load("knight-two-rooks")).explain()
    assert "2.24*cos(4*phi) + 2*cos(8*phi) + 2.3136 = 0" in text
    assert "Toeplitz" in text


def typeset(latex, folder):
    require_program("pdflatex")
    (folder / "a.tex").write_text(latex, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "a.tex"]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert ended.returncode == 0, ended.stdout[-1000:]
    assert "Missing character" not in (folder / "a.log").read_text(errors="replace")


@pytest.mark.parametrize(
    "name", [name if name in TYPESET_IN_CI else pytest.param(name, marks=pytest.mark.slow) for name in example_names()]
)
def test_every_example_explains_itself_in_latex_that_compiles(name, folder):
    typeset(ms.relax(ms.load(name)).explain(latex=True), folder)


def test_the_latex_holds_the_models_own_polynomial_and_its_name_as_text(folder):
    model = model_from(example_document("inventory-12") | {"name": HOSTILE + " θ é 中 ^~#"})
    latex = ms.relax(model, form="literal").explain(latex=True)
    assert "p^{8} - 12 p^{7} + 58 p^{6} - 144 p^{5}" in latex
    typeset(latex, folder)


def test_users_text_stays_text(folder):
    model = model_from(example_document("inventory-12") | {"name": HOSTILE})
    latex = ms.relax(model).explain(latex=True)
    assert r"\input" not in latex
    assert r"50\% \$" in latex
    for shown in (model, ms.relax(model)):
        assert "<script>" not in shown._repr_html_()
    assert HOSTILE in ms.solve(model).plot("plan.png").get_suptitle()
    assert HOSTILE in ms.relax(model).plot("blocks.svg").get_suptitle()


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("inventory-12", ["stock s", "production p"]),
        ("knight-two-rooks", ["", "x", "y", "phi"]),
        ("steering", ["x", "y", "heading", "turn"]),
        ("three-variables", ["x1", "x2", "x3"]),
        ("infeasible", []),
    ],
)
def test_plots(name, labels, folder):
    figure = ms.solve(ms.load(name), all_plans=True).plot("plan.png")
    assert [axes.get_ylabel() for axes in figure.axes] == labels
    assert all(axes.collections for axes in figure.axes if axes.get_ylabel()), "the relaxation is drawn"
    assert "gap" in figure.get_suptitle()
    assert (folder / "plan.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_the_board_has_the_rooks_where_they_stand():
    board = ms.solve(ms.knight(8, 6, [(3, 6), (7, 2)])).plot().axes[0]
    assert [text.get_position() for text in board.texts if text.get_text() == "♜"] == [(3, 6), (7, 2)]


def test_plot_options(command, folder):
    assert (
        command("solve", "inventory-12", "--plot", "a.pdf").status
        == command("explain", "steering", "--plot", "b.pdf").status
        == 0
    )
    assert (folder / "a.pdf").read_bytes()[:4] == (folder / "b.pdf").read_bytes()[:4] == b"%PDF"


def test_objects_display_briefly():
    model = ms.inventory([2] * 500, range(4))
    for shown, words in ((model, "500 stages"), (ms.solve(model), "3000"), (ms.relax(model).solve(), "certified")):
        assert words in repr(shown)
        assert words in shown._repr_html_()
        assert len(repr(shown)) < 800
