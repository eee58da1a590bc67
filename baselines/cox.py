"""Networks trained on Cox's partial likelihood. Curves use the baseline of the present weights."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cipot_torch import adapters

from .interface import Sample, time_grid
from .network import Network


def partial_likelihood_loss(log_hz: Tensor, event: Tensor, duration: Tensor) -> Tensor:
    """Summed over events, with Breslow's rule for ties."""
    earlier, order = (-duration).sort()
    log_hz, last_tied = log_hz[order].double(), torch.searchsorted(earlier, earlier, right=True) - 1
    log_hz = log_hz - log_hz.detach().max()
    return ((log_hz.exp().cumsum(0)[last_tied].log() - log_hz) * event[order]).sum()


class DeepSurv(Network):
    """Proportional hazards (Katzman and others, 2018)."""

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 1)

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        return partial_likelihood_loss(self.output(x)[:, 0], event, duration) / event.sum().clamp(
            min=1
        )

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        seen, event, duration = self.sample
        breslow = adapters.Breslow().fit(self.net(seen.to(x)), event, duration)
        return breslow(self.net(x), time_grid(duration))


class CoxTime(Network):
    """A log hazard that also depends on time, with one control a case (Kvamme and others, 2019)."""

    patience = 10

    def __init__(self, train: Sample) -> None:
        super().__init__(train, 1, extra_inputs=1)
        self.centre, self.scale = train.duration.mean().item(), train.duration.std().item()

    def can_learn_from(self, batch: Sample) -> bool:
        return bool(batch.event.any())

    def log_hazard(self, x: Tensor, time: Tensor) -> Tensor:
        time = ((time - self.centre) / self.scale).to(x).expand(len(x))
        return self.output(torch.cat([x, time[:, None]], dim=1))[:, 0]

    def controls(self, event: Tensor, duration: Tensor) -> Tensor:
        """For each event, a subject drawn from those at risk. In validation, always the same."""
        ordered, order = duration.sort()
        first = torch.searchsorted(ordered, duration[event])
        generator = None if self.training or self._fused else torch.Generator().manual_seed(0)
        draws = torch.rand(len(first), generator=generator, dtype=torch.float64).to(first.device)
        return order[first + (draws * (len(order) - first)).long()]

    def loss(self, x: Tensor, event: Tensor, duration: Tensor) -> Tensor:
        pairs = torch.cat([x[event], x[self.controls(event, duration)]])
        case, control = self.log_hazard(pairs, duration[event].repeat(2)).view(2, len(pairs) // 2)
        return softplus(control - case).sum() / max(1, len(case))

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Breslow's estimate, with the log hazard held constant over each step of the grid."""
        seen, event, duration = self.sample.select(self.sample.duration.argsort())
        times, steps = time_grid(duration), []
        step_of, first = torch.searchsorted(times, duration), torch.searchsorted(duration, duration)
        for step, time in enumerate(times):
            log_hz = self.log_hazard(seen.to(x), time).double().cpu()
            at_risk = log_hz.flip(0).logcumsumexp(0).flip(0)[first[event & (step_of == step)]]
            steps.append((self.log_hazard(x, time) + (-at_risk).logsumexp(0).to(x)).exp())
        return (-torch.stack(steps, dim=1).cumsum(1)).exp(), times
