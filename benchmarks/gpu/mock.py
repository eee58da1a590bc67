"""Drive Triton's real launch path for a GPU that is not there. It compiles, and runs nothing.

CPU tensors go through the public calls, the trial, the launcher and Triton's own specialisation
and compiler. The numbers then come from the reference.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction

from cipot_torch._kernels import back_ends
from cipot_torch._kernels.gpu import launch
from cipot_torch._kernels.operands import Call, Reading
from cipot_torch._kernels.reference import operations as reference


class Launch(NamedTuple):
    name: str
    kernel: Any  # as Triton compiled it
    programs: int
    job: Any
    in_trial: bool


class _Driver(NamedTuple):
    target: GPUTarget

    def get_current_device(self) -> str:
        return str(self.target.arch)  # Triton keeps its binaries by this

    def get_current_stream(self, device: object = None) -> int:
        return 0

    def get_current_target(self) -> GPUTarget:
        return self.target


@contextmanager
def target(name: str) -> Iterator[list[Launch]]:
    """`name` is like "cuda:80" or "hip:gfx942". Gives the list to which launches are added."""
    kind, arch = name.split(":")
    lanes = 64 if arch.startswith("gfx9") else 32
    triton.runtime.driver.set_active(
        _Driver(GPUTarget(kind, int(arch) if kind == "cuda" else arch, lanes))
    )
    launches: list[Launch] = []
    run, start, trial = JITFunction.run, launch._launch, launch.require_agreement
    trying: list[Any] = []

    def compile_only(program: Any, job: Any, *, grid: Any, warmup: bool, **options: Any) -> None:
        kernel = run(program, job, grid=grid, warmup=True, **options)
        launches.append(Launch(program.__name__, kernel, grid[0], job, bool(trying)))

    def then_the_reference(call: Call) -> Reading:
        start(call)
        return reference.run(call)

    def marked(*arguments: Any) -> None:
        trying.append(True)
        trial(*arguments)
        trying.clear()

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(JITFunction, "run", compile_only))
        stack.enter_context(
            mock.patch.multiple(
                launch, _launch=then_the_reference, require_agreement=marked, _works={}
            )
        )
        stack.enter_context(mock.patch.dict(back_ends.FUSED, cpu=("triton", "gpu")))
        stack.enter_context(mock.patch.object(back_ends, "_chosen", {}))
        yield launches
