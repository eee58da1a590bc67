"""Compile each Triton program for NVIDIA GPUs, which needs none, and print what was built."""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from cipot_torch._kernels.gpu import launch, programs
from cipot_torch._kernels.operands import Call, Curves, Maps

NAMES = {"float16": "fp16", "bfloat16": "bf16", "float32": "fp32", "float64": "fp64"}
NAMES |= {"int32": "i32", "int64": "i64"}


def build(operation, dtype, architecture, unit_strides):
    curves = Curves(torch.empty(2, 228, dtype=dtype), torch.empty(1, 228))
    table = torch.empty(2, 21, dtype=curves.dtype)
    maps = None if operation == "area" else Maps(table, table, torch.zeros(2).long(), table[:, 0])
    query = None if operation == "on_grid" else torch.empty(1, 19, dtype=torch.float64)
    call, program = Call(operation, curves, maps, query, True), getattr(programs, operation)
    shape, result = call.layout()
    given = launch.arguments_of(call, torch.empty(shape, dtype=result), torch.empty(()).int())
    constants, signature = launch.constants_of(call), {}
    for name, value in zip(program.arg_names, given):
        if not isinstance(value, int):
            signature[name] = "*" + NAMES[str(value.dtype)[6:]]
        elif unit_strides and name != "size":  # Triton makes a constant of any argument that is 1
            constants[name] = 1
        else:
            signature[name] = "i32"
    signature = {name: signature.get(name, "constexpr") for name in program.arg_names}
    source = ASTSource(program, signature, constants)
    return triton.compile(source, GPUTarget("cuda", architecture, 32), launch.OPTIONS).asm


if __name__ == "__main__":
    for architecture, dtype in [(75, torch.float32), (80, torch.bfloat16), (90, torch.float64)]:
        for operation in ("on_grid", "at_times", "inverse", "area"):
            built = build(operation, dtype, architecture, unit_strides=architecture == 80)
            assert built["cubin"]
            assert not any(step in built["ptx"] for step in ("fma.", "div.full", "div.approx"))
            print(operation, architecture)
