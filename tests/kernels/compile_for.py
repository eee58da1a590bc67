"""Compile through the real launch path for the targets that are named, and print what was seen."""

import json
import sys
import warnings

import torch

from benchmarks.gpu import mock
from benchmarks.gpu.__main__ import data_for, fitted
from benchmarks.throughput.layer import by_reference
from cipot_torch import AutoCiPOT, CiPOT, CiPOTWarning, LocalCiPOT, evaluate


def a_usual_run(target):
    data, auto = data_for(228, 300), AutoCiPOT()
    fit = auto._fit_maps  # which runs on the host, whatever the device
    auto._fit_maps = lambda subjects: by_reference(lambda: fit(subjects))
    with mock.target(target) as launches:
        auto.fit(*data)(*data[:2])
        evaluate(*data, auto, resamples=9)
        auto(*data[:2], 2.0), auto.inverse(*data[:2], 0.5)
        first = {own.kernel.hash for own in launches}
        for rows, points in [(1, 228), (16, 20), (75, 16), (2, 1)]:
            given = data.curves[1 : 1 + rows, :points], data.times[:points]
            auto(*given), auto(*given, 2.0), auto.inverse(*given, 0.5)
    return launches, first


def the_others(target, dtype):
    curves, times = (part.to(dtype) for part in data_for(20, 30)[:2])
    with mock.target(target) as launches:
        fitted(CiPOT)(curves.clone().requires_grad_(), times).sum().backward()
        fitted(LocalCiPOT)(curves, times, 1.0), fitted(CiPOT).inverse(curves, times)
    return launches


if __name__ == "__main__":
    warnings.simplefilter("error", CiPOTWarning)
    for target in sys.argv[1:]:
        launches, first = a_usual_run(target)
        hashes = [{own.kernel.hash for own in launches if own.in_trial == k} for k in (True, False)]
        found = {"compiled": len(first), "again": len(hashes[1] - first)}
        found["untried"] = len(hashes[1] - hashes[0])
        launches += the_others(target, torch.float32)
        code = [
            own.kernel.asm.get("ptx") for own in launches if own.name in ("on_grid", "at_times")
        ]
        found["wide"] = all(own is None or "ld.global.v4" in own for own in code)
        code = [own.kernel.asm.get("ptx") for own in launches if own.name == "on_grid"]
        found["wide"] &= all(own is None or "st.global.v4" in own for own in code)
        print(json.dumps(found))
