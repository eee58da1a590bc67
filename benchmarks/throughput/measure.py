"""Time and memory of one call."""

import ctypes
import gc
import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

Work = Callable[[], object]
_QUICK, _SLOW, _SLOW_REPEATS = 1.0, 3.0, 3  # the first two in seconds


def seconds(
    works: Mapping[str, Work], device: torch.device, repeats: int, before: Work = list
) -> dict[str, float]:
    """Median times after a warm-up. The works take turns, so that drift touches them alike.

    A quick work is rehearsed before each timing. Otherwise it would pay for fetching the memory
    that a long one has given back, which can make a copy five times as slow.
    """
    times: dict[str, list[float]] = {name: [] for name in works}
    for turn in range(repeats + 1):
        for name, work in works.items():
            least = min(times[name], default=_QUICK)
            if least > _SLOW and turn > _SLOW_REPEATS:
                continue
            if least < _QUICK:
                work()
            before()
            times[name].append(once(work, device))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def table(
    works: Mapping[str, Work], device: torch.device, repeats: int, beside: str, memory: bool = False
) -> list[dict[str, Any]]:
    """A row for each work, with its time as a multiple of that of `beside`."""
    times = seconds(works, device, repeats)
    return [
        {"work": name, "ms": 1000 * times[name], f"time / {beside}": times[name] / times[beside]}
        | ({"extra MB": peak_megabytes(work, device)} if memory else {})
        for name, work in works.items()
    ]


def once(work: Work, device: torch.device) -> float:
    _synchronize(device)
    start = time.perf_counter()
    result = work()
    _synchronize(device)
    elapsed = time.perf_counter() - start
    del result  # freed after the clock has stopped
    return elapsed


def peak_megabytes(work: Work, device: torch.device) -> float | None:
    """Peak memory beyond what was in use and the tensor that `work` returns. None if unknown."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        result = work()
        peak = torch.cuda.max_memory_allocated(device)
    elif device.type == "cpu" and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)  # or freed pages would be reused without being counted
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident_bytes("VmRSS")
        result = work()
        peak = resident_bytes("VmHWM")
    else:
        return None
    return max(0, peak - before - (result.nbytes if isinstance(result, torch.Tensor) else 0)) / 1e6


def resident_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def hardware(device: torch.device) -> str:
    name = platform.processor() or platform.machine()
    if device.type == "cuda":
        name = torch.cuda.get_device_name(device)
    elif Path("/proc/cpuinfo").exists():
        name = [*re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()), name][0]
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def _synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
