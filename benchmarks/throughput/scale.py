"""How time and memory grow with the data."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure

from cipot_torch import CiPOT

from . import layer, measure
from .workload import CALIBRATORS, Rows, Settings, calibrator_works, cohort, metric_works

STREAM_BATCHES = 111  # of 90,324 subjects: just over 10 million


def scaling(settings: Settings) -> Rows:
    """Every calibrator and metric at a tenth of the subjects, ten times them, and ten times T."""
    sizes = {
        "N / 10": settings._replace(subjects=settings.subjects // 10),
        "N": settings,
        "10 N": settings._replace(subjects=settings.subjects * 10),
        "10 T": settings._replace(grid=settings.grid * 10),
    }
    works = {size: _all_works(own) for size, own in sizes.items()}
    rows = []
    for name in works["N"]:
        by_size = {size: own[name] for size, own in works.items()}
        affordable = int(1.5 / measure.once(by_size["N"], settings.device))
        seconds = measure.seconds(
            by_size, settings.device, max(1, min(affordable, settings.repeats))
        )
        rows.append(
            {"work": name}
            | {f"ms at {size}": 1000 * value for size, value in seconds.items()}
            | {f"{size} / N": seconds[size] / seconds["N"] for size in ("10 N", "10 T")}
        )
    return rows


def _all_works(settings: Settings) -> dict[str, measure.Work]:
    data = cohort(settings)
    return (
        {
            f"{name} {call}": work
            for name in CALIBRATORS
            for call, work in calibrator_works(name, data).items()
        }
        | metric_works(data)
        | {"torch.sort, for scale": partial(torch.sort, data.duration.view(torch.int32).long())}
    )


def plot(rows: Rows, settings: Settings) -> Figure:
    figure = Figure(figsize=(12, 5.2), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    axes[2].set_prop_cycle(color=colormaps["tab20"](range(20)))
    subjects = [settings.subjects * factor for factor in (0.1, 1, 10)]
    for row in rows:
        call = row["work"].split()[-1]
        ax = axes[{"fit": 0, "forward": 1, "inverse": 1}.get(call, 2)]
        times = [row[f"ms at {size}"] for size in ("N / 10", "N", "10 N")]
        ax.loglog(subjects, times, "o--" if call == "inverse" else "o-", label=row["work"], ms=3)
    for ax in axes:
        ax.set_xlabel(f"subjects, at {settings.grid} time points")
        ax.legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16))
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("milliseconds")
    return figure


def memory(settings: Settings) -> Rows:
    """What the reference needs beyond input and output, at ten times the subjects."""
    works = calibrator_works("local", cohort(settings._replace(subjects=10 * settings.subjects)))
    return [
        {
            "work": name,
            "extra MB": measure.peak_megabytes(partial(layer.by_reference, work), settings.device),
        }
        for name, work in works.items()
    ]


_FIRST_CALLS = """
import json, sys, time, torch, cipot_torch
curves = torch.rand(99, 9, device=sys.argv[1]).sort(descending=True).values
times, calibrator, seconds = torch.arange(9.0), cipot_torch.CiPOT(), {}
known = torch.ones(99), 8 * torch.rand(99)
for call, outcomes in [("fit", known), ("forward", ()), ("inverse", ())]:
    start = time.perf_counter()
    getattr(calibrator, call)(curves, times, *outcomes)
    seconds[f"first {call}, s"] = time.perf_counter() - start
print(json.dumps(seconds))
"""


def start(settings: Settings) -> Rows:
    """The first calls of a process, which import the compiler and compile or load the kernels."""
    with tempfile.TemporaryDirectory() as folder:
        caches = os.environ | {"NUMBA_CACHE_DIR": folder, "TRITON_CACHE_DIR": folder}
        command = [sys.executable, "-c", _FIRST_CALLS, str(settings.device)]
        return [
            {"process": name, **json.loads(subprocess.check_output(command, env=caches))}
            for name in ("the installation's first", "a later one")
        ]


def stream(settings: Settings) -> Rows:
    """Many batches through `update`, in a new process whose whole peak memory is reported."""
    # A fork of the small server, since a child's peak starts from its parent's size.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(_stream, (settings,))


def _stream(settings: Settings) -> Rows:
    calibrator, start = CiPOT(), time.perf_counter()
    for seed in range(STREAM_BATCHES):
        calibrator.update(*cohort(settings, seed))
    calibrator.compute()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row = {
        "subjects": STREAM_BATCHES * settings.subjects,
        "seconds, with making the data": time.perf_counter() - start,
        "peak MB of the process": peak / 1e6 * (1 if sys.platform == "darwin" else 1024),
    }
    if settings.device.type == "cuda":
        row["peak MB on the device"] = torch.cuda.max_memory_allocated(settings.device) / 1e6
    return [row]
