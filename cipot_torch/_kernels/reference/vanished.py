"""The causes' curves of subjects whose chance of no event is lost in the incidence's rounding.

That chance is 1 less a sum, so it stops falling where the sum rounds to 1. Left so, the sickest
would have no hazard. Their hazard goes on instead, at the pace that it last had.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._support.tensors import eager_cpu, ratio, running_min, take
from ..operands import FORCED_FROM, LEAST_READ, SPLIT_FLOOR

_MOST_IN_A_STEP = 30.0  # of hazard: all fail in it, yet no curve underflows and loses its share


def go_on(curves: Tensor, incidence: Tensor, times: Tensor) -> Tensor:
    """The `curves` [N, K, T] that `split` made of `incidence`, on `times` [N or 1, T]."""
    if incidence.shape[2] == 1:
        return curves
    before_last, last = (1 - incidence[..., -2:].detach().to(curves.dtype).sum(1)).unbind(1)
    coarsest = max(LEAST_READ[incidence.dtype], LEAST_READ[torch.float32])
    doubtful = (last <= coarsest) & (before_last <= max(FORCED_FROM, coarsest))
    if not eager_cpu(curves) or torch._C._are_functorch_transforms_active():
        return torch.where(doubtful[:, None, None], _continued(curves, incidence, times), curves)
    rows = doubtful.nonzero()[:, 0]
    if len(rows) == 0:
        return curves
    continued = _continued(curves[rows], incidence[rows], times.expand(len(curves), -1)[rows])
    return (curves.clone() if curves.requires_grad else curves).index_copy_(0, rows, continued)


def _continued(curves: Tensor, incidence: Tensor, times: Tensor) -> Tensor:
    """After the last point that can be read, the total hazard H rises in a line.

    Its slope is the largest of H's mean slope so far and its slopes just before and after that
    point. The causes share it as they share all the incidence that is still to come.
    """
    least = _least_read(incidence.detach()).to(curves.dtype)
    risen = -running_min(-incidence.detach().to(curves.dtype))
    risen = pad(risen.clamp(0, 1), (1, 0))  # from here on, point 0 is the implied one at time 0
    times = pad(times.detach().to(curves.dtype), (1, 0))
    free = 1 - risen.sum(1)
    lost = free <= least
    last_read = (~lost).sum(1, keepdim=True) - 1
    hazard = -free.clamp(min=SPLIT_FLOOR[curves.dtype]).maximum(least / 100).log()
    first_lost = (last_read + 1).clamp(max=curves.shape[2])

    def slope(start: Tensor, end: Tensor) -> Tensor:
        width = take(times, end) - take(times, start)
        return ratio(take(hazard, end) - take(hazard, start), width) * (width > 0)

    pace = slope(0 * first_lost, first_lost).maximum(slope(last_read, first_lost))
    pace = pace.maximum(slope((last_read - 1).clamp(min=0), last_read))
    steps = (pace * (times[:, 1:] - times[:, :-1])).clamp(max=_MOST_IN_A_STEP)
    steps = torch.where(pace > 0, steps, _MOST_IN_A_STEP)  # all was lost at time 0
    added = (steps * lost[:, 1:]).cumsum(1)
    added = added.maximum((take(hazard, first_lost) - take(hazard, last_read)) * lost[:, 1:])
    index = last_read[:, None].expand(-1, curves.shape[1], -1)
    to_come = risen[..., -1:] - risen.gather(2, index)
    shares = ratio(to_come, to_come.sum(1, keepdim=True))
    start = pad(curves, (1, 0), value=1.0).gather(2, index)
    return torch.where(lost[:, None, 1:], start * (-shares * added[:, None]).exp(), curves)


def _least_read(incidence: Tensor) -> Tensor:
    """[N, 1]. Values in float32 often arrive widened, and keep their rounding."""
    rounded = (incidence.float() == incidence).flatten(1).all(1, keepdim=True)
    least = LEAST_READ[incidence.dtype]
    return (rounded * LEAST_READ[torch.float32]).clamp(min=least)
