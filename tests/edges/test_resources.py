import numpy as np
import psutil
import pytest

import momentsdp as ms
from momentsdp import resources
from tests.support.helpers import model_from

MIB = 2**20


@pytest.mark.parametrize(
    ("listed", "files"),
    [
        ("0::/user.slice/job/step", {"user.slice/job/memory.max": 64 * MIB, "user.slice/job/step/memory.max": "max"}),
        ("0::/a/b", {"a/memory.max": 128 * MIB, "a/b/memory.max": 64 * MIB, "other/memory.max": MIB}),
        ("0::/", {"memory.max": 64 * MIB}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7\n0::/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job:7/memory.limit_in_bytes": 64 * MIB,
                "memory/other/memory.limit_in_bytes": MIB,
            },
        ),
        ("4:memory:/docker/only-the-host-has-this", {"memory/memory.limit_in_bytes": 64 * MIB}),
    ],
)
def test_the_tightest_control_group_counts(listed, files, folder, monkeypatch):
    for name, content in {"list": listed, **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"{content}\n")
    monkeypatch.setattr(resources, "GROUP_LIST", folder / "list")
    monkeypatch.setattr(resources, "GROUP_ROOT", folder)
    assert resources.memory_budget() == 32 * MIB


def test_windows_gets_its_real_memory(monkeypatch):
    total = psutil.virtual_memory()._replace(total=100 * 2**30)
    with monkeypatch.context() as patch:
        patch.setattr(psutil, "virtual_memory", lambda: total)
        patch.setattr("sys.platform", "win32")
        budget = resources.memory_budget()
    assert budget == 50 * 2**30


@pytest.mark.slow
def test_a_bound_holds_where_a_long_double_is_a_double(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)
    model = model_from('horizon = 10000\nstage_cost = "1.1*p"\ncontrols.p.values = [1, 2]')
    assert 11000 - 1e-6 <= ms.relax(model, form="diagonal").solve().certified <= 11000
    result = ms.solve(model, form="diagonal")
    assert all(result.cost_to_go(t, []) <= 11 * (10000 - t) / 10 for t in range(0, 10000, 1000))
