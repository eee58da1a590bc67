"""Estimate a launch's time from its machine code, for clean curves.

Each instruction counts once for every turn of the loops around it. Both sides of a branch count,
so this errs high; loops that only mend, and the slow path of a division, do not count. A loop is
known by the function whose line its backward branch has. Waiting for memory is not modelled.
"""

import ast
import math
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import triton

from cipot_torch._kernels.gpu import jobs

from .mock import Launch


class Card(NamedTuple):
    target: str
    multiprocessors: int
    hertz: float
    float64_lanes: int  # of a multiprocessor
    bandwidth: float  # bytes a second


CARDS = {
    "T4": Card("cuda:75", 40, 1.59e9, 2, 320e9),
    "A100": Card("cuda:80", 108, 1.41e9, 32, 1555e9),
    "RTX 4090": Card("cuda:89", 128, 2.52e9, 2, 1008e9),
}
_FLOAT64 = re.compile(r"\bD(ADD|MUL|FMA|SETP|MNMX)|F64|64H")


class Instruction(NamedTuple):
    text: str
    function: str
    target: int | None  # where it may branch to


@cache
def _function_at(path: str, line: int) -> str:
    functions = [
        n for n in ast.parse(Path(path).read_text()).body if isinstance(n, ast.FunctionDef)
    ]
    return next((f.name for f in reversed(functions) if f.lineno <= line), "")


@cache
def listing(cubin: bytes) -> list[Instruction]:
    """Up to the first subroutine."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(cubin)
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/nvdisasm"
        text = subprocess.check_output(
            [tool, "-g", "-c", path], text=True, stderr=subprocess.DEVNULL
        )
    found: list[tuple[str, str]] = []
    labels, function = {}, ""
    for line in text.splitlines():
        if line.startswith("$__internal"):
            break
        if place := re.search(r'File "(.*?)", line (\d+)', line):
            function = _function_at(place[1], int(place[2]))
        elif label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(found)
        elif code := re.search(r"/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", line):
            found.append((code[1], function))
    targets = (re.search(r"BRA.*\((\.L\w+)\)", code) for code, _ in found)
    return [Instruction(*own, to and labels.get(to[1])) for own, to in zip(found, targets)]


def _turns(launch: Launch) -> dict[str, float]:
    """Of each function's loop."""
    rows, points, width, size = (
        (getattr(launch.job, name) - 3) // 2 for name in ("rows", "points", "width", "size")
    )

    def halvings(left: int) -> int:
        return 0 if left <= 0 else 1 + halvings(left - max(left // 2, 1))

    tiles, lanes = math.ceil(rows * points / jobs.TILE.value), jobs.LANES.value
    return {
        **dict.fromkeys(["is_rough", "_map_run"], tiles),
        **dict.fromkeys(["at_times", "inverse"], math.ceil(rows * width / lanes)),
        **dict.fromkeys(["count_times", "_count_above"], halvings(points)),
        **dict.fromkeys(["mend", "_lowest_before", "_count_mended"], 0),
        "_count_knots": halvings(size - 2),
        "find_factors": rows / jobs.GROUP.value,
        "check_grids": math.ceil(points / lanes) / launch.programs,
    }


def weights(launch: Launch) -> list[tuple[Instruction, float]]:
    code, turns = listing(launch.kernel.asm["cubin"]), _turns(launch)
    loops = {
        own.target: end
        for end, own in enumerate(code)
        if own.target is not None and own.target < end
    }
    counts, mapped = [1.0] * len(code), False
    for start, end in sorted(loops.items()):
        function = code[end].function
        factor = 0 if function == "_map_run" and mapped else turns[function]  # again, once mended
        mapped |= function == "_map_run"
        counts[start : end + 1] = [count * factor for count in counts[start : end + 1]]
    return list(zip(code, counts))


def seconds(launch: Launch, card: Card) -> float:
    """To issue its instructions, or to do those in float64, whichever takes longer."""
    counted, warps = weights(launch), launch.programs * launch.kernel.metadata.num_warps
    issued = sum(count for _, count in counted) / 4
    wide = (
        sum(count for own, count in counted if _FLOAT64.search(own.text)) * 32 / card.float64_lanes
    )
    return warps * max(issued, wide) / card.multiprocessors / card.hertz
