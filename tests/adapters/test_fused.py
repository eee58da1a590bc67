"""The fused adapters against their formulas in float64, at ordinary and extreme logits."""

import pytest
import torch
from torch.nn.functional import logsigmoid

from cipot_torch import adapters

from ..helpers import assert_survival, close, seeded

CUTS = torch.arange(21.0)
FORMULAS = {
    "hazards": (
        lambda output: adapters.from_hazards(output, CUTS, logits=True),
        lambda output: logsigmoid(-output).cumsum(1).exp(),
    ),
    "pmf": (
        lambda output: adapters.from_pmf(output, CUTS[1:], logits=True),
        lambda output: output.softmax(1).flip(1).cumsum(1).flip(1)[:, 1:],
    ),
    "weibull": (
        lambda output: adapters.from_weibull(output[:, :2] / 16, CUTS),
        lambda output: (
            -((CUTS / (output[:, :1] / 16).exp()) ** (output[:, 1:2] / 16).exp())
        ).exp(),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_small_chances_keep_their_digits(name, scale, dtype):
    adapter, formula = FORMULAS[name]
    wide = dtype == torch.float64
    output = (scale * torch.randn(21, 37, generator=seeded())).to(dtype).T
    for given in (output, output.contiguous(), output.clone().requires_grad_()):
        curves = adapter(given)[0].detach()
        assert_survival(curves)
        slack = 1e-4 if name == "weibull" else 1e-30  # whose shape magnifies a rounding
        close(curves, formula(output.double()), 1e-300 if wide else slack, 1e-9 if wide else 5e-5)
