import numpy as np
import pytest

import momentsdp as ms
from momentsdp.lowering.basis import basis_for
from momentsdp.lowering.orders import basis_size
from tests.support.helpers import EXPECTED, example_document, model_from
from tests.support.kinds import converter, static
from tests.support.reference import Reference


@pytest.mark.parametrize("name", ["knight-five-moves", "machine-replacement", "autocorrelation-30"])
def test_with_only_finite_variables_it_is_exact(name, command):
    result = command.json("bound", name, "--relaxation", "joint")
    assert (result["status"], result["kind"]) == ("optimal", "joint")
    assert [result["value"], result["certified"]] == pytest.approx([EXPECTED[name]["optimum"]] * 2)
    assert all(sum(row) == pytest.approx(1) for rows in result["weights"].values() for row in rows)


@pytest.mark.slow
def test_fishing_bounds_rise_with_the_order():
    first, second, third = (ms.relax(ms.load("fishing-60"), order=order).solve().certified for order in (1, 2, 3))
    assert first <= second <= third <= EXPECTED["fishing-60"]["optimum"]
    assert second >= 1.81


@pytest.mark.parametrize(("order", "published"), [(1, -6), (2, -5.6923), (3, -4.0685), (4, -4)])
def test_the_published_gloptipoly_bounds(order, published):
    result = ms.relax(ms.load("three-variables"), order=order).solve()
    assert published - 1e-5 <= result.certified <= -4


@pytest.mark.parametrize("angles", [(False, False), (True,), (False, True, True)])
def test_basis_products(angles):
    basis = basis_for(angles, 4)
    assert len(basis) == basis_size(angles.count(False), angles.count(True), 4)
    random = np.random.default_rng(0)
    at_point = basis.evaluate(random.uniform(-1, 1, len(angles)), ())
    factor = basis.polynomial({0: 1, 1: -2, basis.size_to(2) - 1: 3})
    low = at_point[: basis.size_to(1)]
    expected = factor @ at_point * np.outer(low, low)[np.tril_indices(len(low))]
    assert basis.localising_matrix(factor, 1) @ at_point == pytest.approx(expected)


def test_an_equality_shrinks_the_blocks_instead_of_removing_their_interior():
    sdp = ms.relax(model_from(static("x + x*y", ["x**2 + y**2 == 1"], x=(), y=())), order=2)
    assert max(sdp.block_sizes) == 5
    assert sdp.solve().certified == pytest.approx(-0.75 * 3**0.5, rel=1e-6)


def test_too_many_combinations_are_treated_by_moments(monkeypatch):
    monkeypatch.setattr("momentsdp.lowering.joint.split.MOST_BLOCK_SUBDOMAINS", 50)
    monkeypatch.setattr("momentsdp.lowering.joint.split.MOST_LOOSENED_ENTRIES", 0)
    document = converter(3)
    sdp = ms.relax(model_from(document), "joint")
    assert "treated by their moments" in " ".join(sdp.explain().split())
    optimum = Reference(document).dynamic_program()
    assert 0.5 * optimum < sdp.solve().certified <= optimum


def test_states_without_bounds_still_get_a_certified_bound():
    document = example_document("fishing-60")
    for state in document["states"].values():
        del state["min"], state["max"]
    assert 1.7 < ms.relax(model_from(document), order=2).solve().certified <= EXPECTED["fishing-60"]["optimum"]


def test_a_relaxation_too_large_is_refused_with_its_size(command):
    for action in ("bound", "explain"):
        command.refuses(action, "fishing-120", "--order", "60", saying=["too large", "variables", "GiB", "--order"])


def test_an_expansion_too_large_names_its_key(command, folder):
    names = [f"x{i}" for i in range(20)]
    model_from(static(f"({' + '.join(names)})**30", **dict.fromkeys(names, (0, 1)))).save("m.toml")
    command.refuses("bound", "m.toml", saying=["too large", "stage_cost"])


def test_an_order_below_the_degree_gives_a_weaker_bound():
    model = model_from(static("x**5*y - x*y", x=(0, 1), y=(0, 1)))
    low, exact = (ms.relax(model, order=order).solve().certified for order in (2, 4))
    assert exact == pytest.approx(-0.8 * 0.2**0.25, rel=1e-5)
    assert 1.1 * exact < low < exact


def test_a_model_with_no_plan_still_exports_and_is_infeasible(folder):
    sdp = ms.relax(ms.load("infeasible"), "joint")
    sdp.write("none.dat-s")
    assert sdp.solve().status == "infeasible"
