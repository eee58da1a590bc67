"""Cross-fitting beside a held-out conformal set, on small real cohorts."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedKFold, train_test_split
from sksurv import datasets
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.preprocessing import OneHotEncoder

from cipot_torch import CalibratedSurvivalCV, functional, metrics

from .tables import markdown

COHORTS = {
    "Veterans": datasets.load_veterans_lung_cancer,
    "WHAS": datasets.load_whas500,
    "GBSG": datasets.load_gbsg2,
}
MODELS = {
    "Cox": CoxPHSurvivalAnalysis(alpha=1),
    "forest": RandomSurvivalForest(30, min_samples_leaf=10, random_state=0),
}


def fitted(model: Any, x: np.ndarray, y: np.ndarray, seed: int) -> dict[str, Any]:
    crossed = CalibratedSurvivalCV(model).fit(x, y)
    event = y[y.dtype.names[0]]  # type: ignore[index]
    train, held = train_test_split(range(len(y)), test_size=0.25, stratify=event, random_state=seed)
    split = CalibratedSurvivalCV(FrozenEstimator(clone(model).fit(x[train], y[train])))
    return {"raw": crossed.estimator_, "split": split.fit(x[held], y[held]), "cross": crossed}


def scores(cohort: str, model: str, seed: int) -> dict[str, float]:
    """Of five outer folds, pooled: the IBS up to the 80th percentile of events, and ICI halfway."""
    table, y = COHORTS[cohort]()
    x = OneHotEncoder().fit_transform(table).to_numpy(float)
    event, duration = (y[name].copy() for name in y.dtype.names)
    at = np.linspace(0, np.quantile(duration[event], 0.8), 41)
    pooled = {name: np.empty((len(y), len(at))) for name in ("raw", "split", "cross")}
    for train, test in StratifiedKFold(5, shuffle=True, random_state=seed).split(x, event):
        for name, own in fitted(MODELS[model], x[train], y[train], seed).items():
            curves = own.predict_survival_function(x[test], return_array=True)
            pooled[name][test] = functional.survival_at(curves, own.unique_times_, at, "linear")
    found: dict[str, float] = {}
    for name, curves in pooled.items():
        ibs = metrics.integrated_brier_score(curves, at, event, duration, horizon=at[-1])
        ici = metrics.horizon_calibration(curves[:, 20], event, duration, at[20]).ici
        found |= {f"IBS {name}": ibs.item(), f"ICI {name}": np.nan if ici is None else ici}
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cross_fitting", description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    options, rows = parser.parse_args(arguments), []
    warnings.simplefilter("ignore")  # small sets are the point
    for cohort in COHORTS:
        for model in MODELS:
            means = pd.DataFrame(scores(cohort, model, k) for k in range(options.repeats)).mean()
            rows.append({"cohort": cohort, "model": model, **means[sorted(means.index)]})
    print(markdown(rows))


if __name__ == "__main__":
    main()
