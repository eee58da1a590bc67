"""Networks trained on Cox's partial likelihood. Curves use the baseline of the present weights."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cipot_torch import adapters

from .interface import Sample, time_grid
from .network import Network


def partial_likelihood_loss(log_hz: Tensor, event: Tensor, duration: Tensor) -> Tensor:
    """Minus the log partial likelihood of `log_hz` [N], with Breslow's rule for ties."""
    negated, order = (-duration).sort()  # latest first, so that each risk set is a prefix
    last_tied = torch.searchsorted(negated, negated, right=True) - 1
    log_hz = log_hz[order].double()
    log_hz = log_hz - log_hz.detach().max()
    log_at_risk = log_hz.exp().cumsum(0)[last_tied].log()
    return ((log_at_risk - log_hz) * event[order]).sum()


class DeepSurv(Network):
    """Proportional hazards (Katzman and others, 2018)."""

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 1)

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        total = partial_likelihood_loss(self.net(x)[:, 0], event, duration)
        return total / event.sum().clamp(min=1)

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        train_x, event, duration = self.sample
        breslow = adapters.Breslow().fit(self.net(train_x.to(x)), event, duration)
        return breslow(self.net(x), time_grid(duration))


class CoxTime(Network):
    """A log hazard that also depends on time, with one control a case (Kvamme and others, 2019)."""

    patience = 10

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 1, extra_inputs=1)
        self.centre = train.duration.mean().item()
        self.scale = train.duration.std().item()

    def can_learn_from(self, batch: Sample) -> bool:
        return bool(batch.event.any())

    def log_hazard(self, x: Tensor, time: Tensor) -> Tensor:
        time = ((time - self.centre) / self.scale).to(x).expand(len(x))
        return self.net(torch.cat([x, time[:, None]], dim=1))[:, 0]

    def controls(self, event: Tensor, duration: Tensor) -> Tensor:
        """For each event, a subject drawn from those at risk. In validation, always the same."""
        ordered, order = duration.sort()
        first = torch.searchsorted(ordered, duration[event])
        generator = None if self.training else torch.Generator().manual_seed(0)
        draws = torch.rand(len(first), generator=generator, dtype=torch.float64).to(first.device)
        return order[first + (draws * (len(order) - first)).long()]

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        pairs = torch.cat([x[event], x[self.controls(event, duration)]])
        case, control = self.log_hazard(pairs, duration[event].repeat(2)).view(2, len(pairs) // 2)
        return softplus(control - case).sum() / max(1, len(case))

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Breslow's estimate, with the log hazard held constant over each step of the grid."""
        train_x, event, duration = self.sample.select(self.sample.duration.argsort())
        times = time_grid(duration)
        step_of = torch.searchsorted(times, duration)
        first_at_risk = torch.searchsorted(duration, duration)
        hazards = []
        for step, time in enumerate(times):
            log_hz = self.log_hazard(train_x.to(x), time).double().cpu()
            log_suffix_sums = log_hz.flip(0).logcumsumexp(0).flip(0)
            log_at_risk = log_suffix_sums[first_at_risk[event & (step_of == step)]]
            log_baseline = (-log_at_risk).logsumexp(0).to(x)
            hazards.append((self.log_hazard(x, time) + log_baseline).exp())
        return (-torch.stack(hazards, dim=1).cumsum(1)).exp(), times
