"""Skip what needs torchsurv where this torch cannot import it, and for no other reason."""

import pytest
import torch

BLOCKED = "torchsurv cannot be imported, since this torch has no `torch.jit.script`"

try:
    import torchsurv  # noqa: F401
except AttributeError:
    if hasattr(torch.jit, "script"):
        raise
    HAS_TORCHSURV = False
else:
    HAS_TORCHSURV = True

needs_torchsurv = pytest.mark.skipif(not HAS_TORCHSURV, reason=BLOCKED)
