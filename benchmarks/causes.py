"""FLCHAIN by cause of death: `CompetingRisks` beside the ways that were open without it."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm.auto import tqdm

from baselines.aalen_johansen import AalenJohansenShift
from cipot_torch import AutoCiPOT, CompetingRisks, adapters, metrics

from .tables import markdown

YEARS, HORIZONS, CAUSES = torch.linspace(0, 14, 29, dtype=torch.float64), (5, 10), (1, 2, 3)


class People(NamedTuple):
    x: Tensor
    cause: Tensor  # circulatory disease, cancer, any other
    years: Tensor

    def select(self, rows: Tensor) -> "People":
        return People(*(column[rows] for column in self))


def flchain() -> People:
    from sksurv.datasets import load_flchain

    table, outcome = load_flchain()
    cause = 3 - 2 * (table["chapter"] == "Circulatory") - (table["chapter"] == "Neoplasms")
    columns = [table["age"], table["sex"] == "M", np.log(table["kappa"]), np.log(table["lambda"])]
    x = torch.tensor(np.stack(columns, 1), dtype=torch.float32)
    outcomes = cause.to_numpy() * outcome["death"], outcome["futime"] / 365.25
    everyone = People((x - x.mean(0)) / x.std(0), *map(torch.tensor, outcomes))
    return everyone.select(everyone.years > 0)


def cox(train: People, x: Tensor) -> Tensor:
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    curves = []
    for k in CAUSES:
        outcomes = train.cause == k, train.years
        model = CoxPHSurvivalAnalysis().fit(train.x.numpy(), Surv.from_arrays(*outcomes))
        baseline = adapters.Breslow().fit(model.predict(train.x.numpy()), *outcomes)
        curves.append(baseline(model.predict(x.numpy()), YEARS)[0])
    return adapters.from_causes(torch.stack(curves, 1), YEARS)[0]


def deephit(train: People, x: Tensor) -> Tensor:
    from pycox.models import DeepHit

    layers = torch.nn.Linear(4, 32), torch.nn.ReLU(), torch.nn.Linear(32, 3 * 28)
    model = DeepHit(torch.nn.Sequential(*layers, torch.nn.Unflatten(1, (3, 28))), device="cpu")
    model.optimizer.set_lr(0.01)
    bins = torch.searchsorted(YEARS[1:-1], train.years)
    model.fit(train.x.numpy(), (bins.numpy(), train.cause.numpy()), 256, 30, verbose=False)
    return pad(torch.tensor(model.predict_cif(x.numpy())).permute(2, 0, 1), (1, 0))


def survival_boost(train: People, x: Tensor) -> Tensor:
    from hazardous import SurvivalBoost

    outcomes = pd.DataFrame({"event": train.cause.numpy(), "duration": train.years.numpy()})
    model = SurvivalBoost(show_progressbar=False, random_state=0).fit(train.x.numpy(), outcomes)
    found = model.predict_cumulative_incidence(x.numpy(), YEARS[1:].numpy())
    rising = pad(torch.tensor(found[:, 1:]), (1, 0)).cummax(2).values
    return rising / rising[..., -1:].sum(1, True).clamp(min=1)


MODELS: dict[str, Callable[[People, Tensor], Tensor]] = {
    "Cox for each cause": cox,
    "DeepHit": deephit,
    "SurvivalBoost": survival_boost,
}


def calibrated(incidence: Tensor, held: People, new: Tensor) -> dict[str, Tensor]:
    def alone(k: int) -> Tensor:
        own = AutoCiPOT().fit(1 - incidence[:, k - 1], YEARS, held.cause == k, held.years)
        return 1 - own(1 - new[:, k - 1], YEARS)

    data = incidence, YEARS, *held[1:]
    return {
        "raw": new,
        "Aalen-Johansen shift": AalenJohansenShift().fit(*data)(new, YEARS),
        "each cause alone": torch.stack([alone(k) for k in CAUSES], 1),
        "CompetingRisks": CompetingRisks().fit(*data)(new, YEARS),
    }


def scores(incidence: Tensor, test: People) -> dict[str, float]:
    """Means over the causes and the horizons. The gap is to Aalen-Johansen in fifths of risk."""
    rows = []
    for k, at in product(CAUSES, HORIZONS):
        risk, gaps = incidence[:, k - 1, 2 * at], []
        for fifth in risk.argsort(stable=True).tensor_split(5):
            seen, steps = metrics.aalen_johansen(*test.select(fifth)[1:])
            gaps.append(abs(seen[k - 1, steps <= at][-1] - risk[fifth].mean()))
        brier = metrics.brier_score(1 - risk[:, None], [at], *test[1:], at, cause=k)
        rows.append([sum(gaps) / 5, brier, metrics.auroc(risk, *test[1:], at, cause=k)])
    impossible = (incidence.diff() < -1e-6).any(2).any(1) | (incidence.sum(1) > 1 + 1e-6).any(1)
    means = *torch.tensor(rows).mean(0), impossible.double().mean()
    return dict(zip(("gap", "Brier", "AUROC", "impossible"), map(float, means)))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.causes", description=__doc__)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[*MODELS])
    parser.add_argument("--output", type=Path, help="write the means as CSV here")
    options, everyone = parser.parse_args(arguments), flchain()
    if options.splits < 1:
        parser.error("--splits must be positive")
    rows: list[dict[str, Any]] = []
    for name, seed in tqdm(list(product(options.models, range(options.splits))), disable=None):
        torch.manual_seed(seed)
        *first, held, test = torch.randperm(len(everyone.x)).tensor_split(4)
        with warnings.catch_warnings(action="ignore"):
            raw = MODELS[name](everyone.select(torch.cat(first)), everyone.x)
            found = calibrated(raw[held], everyone.select(held), raw[test])
        rows += [
            {"model": name, "method": method, **scores(own, everyone.select(test))}
            for method, own in found.items()
        ]
    means = pd.DataFrame(rows).groupby(["model", "method"], sort=False).mean()
    if options.output:
        means.to_csv(options.output, float_format="%.4g")
    print(markdown(means.reset_index().to_dict("records")))


if __name__ == "__main__":
    main()
