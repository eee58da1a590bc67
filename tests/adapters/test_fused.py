"""The fused adapters against their formulas in float64, at ordinary and extreme logits."""

import pytest
import torch
from torch.nn.functional import logsigmoid

from cipot_torch import adapters

from ..helpers import assert_survival, close, seeded

CUTS = torch.arange(21.0)
FORMULAS = {
    "hazards": (
        lambda x: adapters.from_hazards(x, CUTS, logits=True),
        lambda x: logsigmoid(-x).cumsum(1).exp(),
    ),
    "pmf": (
        lambda x: adapters.from_pmf(x, CUTS[1:], logits=True),
        lambda x: x.softmax(1).flip(1).cumsum(1).flip(1)[:, 1:],
    ),
    "weibull": (
        lambda x: adapters.from_weibull(x[:, :2] / 16, CUTS),
        lambda x: (-((CUTS / (x[:, :1] / 16).exp()) ** (x[:, 1:2] / 16).exp())).exp(),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_small_chances_keep_their_digits(name, scale, dtype):
    (adapter, formula), wide = FORMULAS[name], dtype == torch.float64
    x = (scale * torch.randn(21, 37, generator=seeded())).to(dtype).T
    for given in (x, x.contiguous(), x.clone().requires_grad_()):
        found = adapter(given)[0].detach()
        assert_survival(found)
        slack = 1e-4 if name == "weibull" else 1e-30  # whose shape magnifies a rounding
        close(found, formula(x.double()), 1e-300 if wide else slack, 1e-9 if wide else 5e-5)
