"""Estimate a launch's time from its machine code, for clean curves.

Each instruction counts once for every turn of the loops around it. Both sides of a branch count,
so this errs high. That includes the branches for times past the grid and for a background, which
usual calls skip. Loops that only mend do not count, nor does the search under a background that
the fit does not have, nor the slow path of a division. A loop is known by the function whose line
its backward branch has. Waiting for memory is not modelled.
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

from cipot_torch._kernels import hazard_fields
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
_WARP_LANES = 32
_ISSUED_PER_CYCLE = 4  # instructions, by one multiprocessor
_FLOAT64 = re.compile(r"\bD(ADD|MUL|FMA|SETP|MNMX)|F64|64H")


class Instruction(NamedTuple):
    text: str
    function: str  # of the kernel's source
    target: int | None = None  # where it may branch to


@cache
def function_at(path: str, line: int) -> str:
    """The name of the function that holds a line of a source file."""
    statements = ast.parse(Path(path).read_text()).body
    functions = [node for node in statements if isinstance(node, ast.FunctionDef)]
    return next((node.name for node in reversed(functions) if node.lineno <= line), "")


def _disassemble(cubin: bytes) -> str:
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/nvdisasm"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(cubin)
        command = [str(tool), "-g", "-c", str(path)]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)


@cache
def listing(cubin: bytes) -> list[Instruction]:
    """A binary's instructions, up to the first subroutine."""
    instructions: list[Instruction] = []
    labels: dict[str, int] = {}
    function = ""
    for line in _disassemble(cubin).splitlines():
        if line.startswith("$__internal"):
            break
        if place := re.search(r'File "(.*?)", line (\d+)', line):
            function = function_at(place[1], int(place[2]))
        elif label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(instructions)
        elif code := re.search(r"/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", line):
            instructions.append(Instruction(code[1], function))

    def with_target(instruction: Instruction) -> Instruction:
        branch = re.search(r"BRA.*\((\.L\w+)\)", instruction.text)
        return instruction._replace(target=labels.get(branch[1])) if branch else instruction

    return [with_target(instruction) for instruction in instructions]


def _halvings(undecided: int) -> int:
    """The turns of the kernels' bisections over so many entries."""
    return 0 if undecided <= 0 else 1 + _halvings(undecided - max(undecided // 2, 1))


def _turns(launch: Launch) -> dict[str, float]:
    """How often one program goes round the loop of each function, for curves in float32."""
    job = jobs.undisguised(launch.job)
    tiles = math.ceil(job.rows * job.points / jobs.TILE.value)
    query_steps = math.ceil(job.rows * job.width / jobs.LANES.value)
    inner_knots = job.size - 2
    return {
        "is_rough": tiles,
        "_map_run": tiles,
        "at_times": query_steps,
        "inverse": query_steps,
        "_count_times": _halvings(job.points),
        "_count_above": _halvings(job.points),
        "_count_knots": _halvings(inner_knots),
        "find_factors": job.rows / jobs.GROUP.value,
        "_bin_of": max(job.size - 1, 0),
        "_late_exposure": job.late_size,
        "_late_time": job.late_size,
        "_bisect": hazard_fields.HALVINGS_32 if job.has_background else 0,
        # Only the first program does these two.
        "check_grids": math.ceil(job.points / jobs.LANES.value) / launch.programs,
        "copy_fields": hazard_fields.BIN_FIELDS / launch.programs,
        # Clean curves need none of these.
        "mend": 0,
        "_lowest_before": 0,
        "_count_mended": 0,
    }


def weights(launch: Launch) -> list[tuple[Instruction, float]]:
    """Each instruction of a launch, and how often one program counts as running it."""
    code = listing(launch.kernel.asm["cubin"])
    turns = _turns(launch)
    loop_ends = {
        instruction.target: place
        for place, instruction in enumerate(code)
        if instruction.target is not None and instruction.target < place
    }
    counts = [1.0] * len(code)
    for start, end in sorted(loop_ends.items()):
        function = code[end].function
        counts[start : end + 1] = [count * turns[function] for count in counts[start : end + 1]]
        if function == "_map_run":
            turns[function] = 0  # its second copy maps rows that were mended
    return list(zip(code, counts))


def seconds(launch: Launch, card: Card) -> float:
    """To issue its instructions, or to do those in float64, whichever takes longer."""
    counted = weights(launch)
    issued = sum(count for _, count in counted)
    in_float64 = sum(count for instruction, count in counted if _FLOAT64.search(instruction.text))
    cycles = max(issued / _ISSUED_PER_CYCLE, in_float64 * _WARP_LANES / card.float64_lanes)
    warps = launch.programs * launch.kernel.metadata.num_warps
    return warps * cycles / card.multiprocessors / card.hertz
