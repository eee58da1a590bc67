"""What a GPU would be asked to do, through the real launch path. Nothing here needs one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from cipot_torch import AutoCiPOT, CiPOT

from ..helpers import close, cohort
from .conftest import NEEDS_TRITON

pytestmark = NEEDS_TRITON
DATA = cohort(dtype=torch.float32)
ON_META = [part.to("meta") for part in DATA._replace(times=DATA.times.float())]


def count(work):
    from benchmarks.gpu import launches

    return launches.count(work)


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("kind", [CiPOT, AutoCiPOT])
def test_launches_and_waits(kind, validate):
    calibrator = kind(validate=validate).fit(*DATA)
    curves, times = ON_META[:2]
    for work in [
        lambda: calibrator(curves, times),
        lambda: calibrator(curves, DATA.times),
        lambda: calibrator(curves, times, 2.0),
        lambda: calibrator(curves, times, [1, 2]),
        lambda: calibrator(curves, times, times),
        lambda: calibrator.inverse(curves, times, 0.5),
        lambda: calibrator.inverse(curves, times),
    ]:
        counts = count(work)
        assert 1 <= counts["launches"] <= 4 and counts["reads"] == validate
        assert not counts["blocking uploads"]
    fresh = kind(validate=validate)
    counts = count(lambda: fresh.update(*ON_META))
    assert counts["launches"] <= 12 and counts["reads"] == validate


@pytest.mark.parametrize("kind", [CiPOT, AutoCiPOT])
def test_a_graph_that_is_compiled_first_uploads_no_fit(kind):
    graphs = []

    def keep(graph, inputs):
        graphs.append(inputs)
        return graph

    torch.compile(kind().fit(*DATA), backend=keep, fullgraph=True)(*ON_META[:2])
    assert len(graphs[0]) > 2 and all(tensor.is_meta for tensor in graphs[0])


@pytest.mark.slow
@pytest.mark.parametrize("target", ["cuda:75", "hip:gfx942", "hip:gfx90a"])
def test_few_binaries_are_compiled_and_each_is_tried(target, tmp_path):
    printed = subprocess.check_output(
        [sys.executable, "-m", "tests.kernels.compile_for", target],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)},
    )
    report = json.loads(printed)
    assert report["compiled"] <= 12
    assert report["again"] == report["untried"] == 0
    assert report["narrow"] == []


@pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")
@pytest.mark.parametrize("kind", [CiPOT, AutoCiPOT])
def test_many_programs_and_launches_equal_the_reference(kind, choose, monkeypatch):
    """The first programs have clean rows, a later one a rounded row, and the last is not full."""
    curves, times, _, duration = cohort(53, dtype=torch.float32, points=37)
    curves[30, 5] = curves[30, 4] + 1e-6
    calibrator = kind().fit(*DATA)

    def answers(device):
        moved = curves.to(device)
        return (
            calibrator(moved, times),
            calibrator(moved, times, duration[:, None]),
            calibrator.inverse(moved, times, [0.2, 0.5, 0.7]),
        )

    monkeypatch.setattr("cipot_torch._kernels.gpu.launch._SCRATCH", 53 * 32)
    for fused, expected in zip(answers(choose("triton")), answers(choose("reference"))):
        close(fused, expected, 1e-5, 1e-5)


def test_the_command_for_a_gpu_checks_and_times_every_kernel():
    from benchmarks.gpu.__main__ import measured

    rows = measured("cuda" if torch.cuda.is_available() else "cpu", {20: 300}, 1)
    assert len(rows) == 12 and all(row["copies"] > 0 for row in rows)
