"""Models from lifelines and scikit-survival, and the Kaplan-Meier floor."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from lifelines import WeibullAFTFitter
from sksurv.ensemble import ComponentwiseGradientBoostingSurvivalAnalysis
from sksurv.util import Surv
from torch import Tensor

from cipot_torch import adapters, metrics

from .cox import partial_likelihood_loss
from .interface import Outcome, Sample, time_grid


class KaplanMeier:
    """The same curve for everybody: marginally calibrated, and unable to rank."""

    def __init__(self, train: Sample) -> None:
        curve, times = metrics.kaplan_meier(train.event, train.duration)
        self.times = time_grid(train.duration)
        self.curve = curve[torch.searchsorted(times, self.times)]

    def fit(self, validation: Sample, max_epochs: int) -> Outcome:
        return Outcome()

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.curve.expand(len(x), -1), self.times


class AFT:
    """A linear Weibull model with a small L2 penalty, fitted on training plus validation."""

    def __init__(self, train: Sample) -> None:
        self.sample = train
        self.model = WeibullAFTFitter(penalizer=0.01)

    def fit(self, validation: Sample, max_epochs: int) -> Outcome:
        self.sample = self.sample.join(validation)
        x, event, duration = self.sample
        self.model.fit(_frame(x).assign(t=duration.numpy(), e=event.numpy()), "t", "e")
        return Outcome()

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        times = time_grid(self.sample.duration).numpy()
        return adapters.from_frame(self.model.predict_survival_function(_frame(x), times=times))


class GB:
    """Componentwise gradient boosting of the Cox likelihood, on training plus validation."""

    def __init__(self, train: Sample) -> None:
        self.sample = train
        self.model = _Booster(n_estimators=100, random_state=0)

    def fit(self, validation: Sample, max_epochs: int) -> Outcome:
        self.sample = self.sample.join(validation)
        x, event, duration = (part.numpy() for part in self.sample)
        self.model.fit(x.astype(float), Surv.from_arrays(event, duration))
        return Outcome()

    def predict_survival(self, x: Tensor) -> tuple[Tensor, Tensor]:
        train_x, event, duration = self.sample
        train_risk = self.model.predict(train_x.double().numpy())
        breslow = adapters.Breslow().fit(train_risk, event, duration)
        return breslow(self.model.predict(x.double().numpy()), time_grid(duration))


class _Booster(ComponentwiseGradientBoostingSurvivalAnalysis):
    """The same booster with a sorted Cox loss. Its own is quadratic: a minute at 6,000 subjects."""

    def _fit(self, *arguments: Any, **options: Any) -> Any:
        stock = vars(self)["_loss"]
        self._loss = _SortedCoxLoss()
        try:
            return super()._fit(*arguments, **options)
        finally:
            self._loss = stock


class _SortedCoxLoss:
    def __call__(self, y_true: np.ndarray, raw_prediction: np.ndarray, **_: Any) -> float:
        return self._loss(y_true, torch.tensor(raw_prediction.ravel())).item()

    def gradient(self, y_true: np.ndarray, raw_prediction: np.ndarray, **_: Any) -> np.ndarray:
        """The negative gradient, as the booster expects."""
        risk = torch.tensor(raw_prediction.ravel(), requires_grad=True)
        with torch.enable_grad():
            return -torch.autograd.grad(self._loss(y_true, risk), risk)[0].numpy()

    def _loss(self, outcomes: np.ndarray, risk: Tensor) -> Tensor:
        event, duration = (torch.tensor(outcomes[name].copy()) for name in ("event", "time"))
        return partial_likelihood_loss(risk, event, duration)


def _frame(x: Tensor) -> pd.DataFrame:
    return pd.DataFrame(x.double().numpy()).add_prefix("x")
