"""Settings that must precede other imports, in child processes too."""

import gc
import os

# Workers have a core each, on which spare threads and compiler processes only get in the way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")  # or it builds a trial program for each set
gc.set_threshold(200_000, 20, 100)  # imports and compilers make millions of objects

import torch  # noqa: E402

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # before anything imports Triton
