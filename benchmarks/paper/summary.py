"""Tables from the results files. A case is one data set and model, averaged over its splits."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind

from ..tables import markdown
from .scoring import METHODS

LEVELS = np.arange(1, 10) / 10
CASE = ["dataset", "model"]
COMPARED = ["c_index", "cal_margin", "cal_ws", "ibs", "mae_po"]
# Table 2 of Qi, Yu and Greiner (2024), over 15 data sets, in the order of COMPARED.
PAPER = {
    "raw": [
        "7 (0) / 22 (0) / 75",
        "95 (50) / 9 (1) / 0",
        "64 (29) / 5 (1) / 0",
        "63 (14) / 23 (0) / 18",
        "54 (8) / 17 (0) / 33",
    ],
    "csd": [
        "11 (1) / 26 (0) / 67",
        "68 (37) / 36 (20) / 0",
        "51 (26) / 18 (7) / 0",
        "53 (15) / 35 (11) / 16",
        "39 (8) / 39 (4) / 26",
    ],
}
PAIRS = [
    *(("cipot", rival) for rival in ("raw", "csd", "ksp")),
    *((ours, rival) for ours in ("iterated", "local") for rival in ("raw", "csd", "ksp", "cipot")),
]


def sections(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    everything = tables["paper"]
    runs = everything[everything["model"] != "KM"]
    found = {}
    if runs[COMPARED].notna().any(axis=None):
        found["Wins, losses and ties"] = _wins(runs)
        found["Typical values"] = _typical(runs, ["method"])
        found["Cal_margin by data set"] = _by(everything, "dataset")
        found["Cal_margin by model"] = _by(runs, "model")
    if "ablations" in tables:
        found |= _ablations(runs, tables["ablations"])
    if "subgroups" in tables:
        rows = [
            {"subgroup": name, **_in_order((shares - LEVELS).pow(2).mean(axis=1))}
            for name, shares in pooled_shares(tables["subgroups"]).items()
        ]
        found["Cal_margin in subgroups"] = markdown(rows)
    if "training" in tables:
        status = tables["training"]["status"].str.split(":").str[0]
        counts = pd.crosstab(tables["training"]["model"], status).reset_index()
        found["Training runs"] = markdown(counts.to_dict("records"))
    return found


def tally(runs: pd.DataFrame, method: str, rival: str, metric: str) -> str:
    """Wins (significant) / losses (significant) / ties, by the paper's rules.

    Means that agree in three significant digits tie. Significant is p < 0.05 in a two-sided t-test
    across splits. Splits in which either method has no value are left out.
    """
    wide = runs.pivot(index=[*CASE, "split"], columns="method", values=metric)
    counts = np.zeros((3, 2), dtype=int)
    for _, case in wide[[method, rival]].dropna().groupby(CASE):
        ours, theirs = case[method], case[rival]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # constant values give p = NaN
            significant = ttest_ind(ours, theirs).pvalue < 0.05
        tie = f"{ours.mean():.3g}" == f"{theirs.mean():.3g}"
        loss = (ours.mean() > theirs.mean()) != (metric == "c_index")
        counts[2 if tie else int(loss)] += 1, significant
    return "{} ({}) / {} ({}) / {}".format(*counts.flat)


def pooled_shares(subgroups: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each subgroup, methods by levels: the share of scores below, over all test splits."""
    shares = subgroups.filter(regex=r"^p\d0$").mul(subgroups["subjects"], axis=0)
    names = subgroups["dataset"] + ", " + subgroups["model"] + ", " + subgroups["subgroup"]
    keys = [names, subgroups["method"]]
    pooled = shares.groupby(keys).sum().div(subgroups["subjects"].groupby(keys).sum(), axis=0)
    return {name: pooled.loc[name] for name in names.unique()}


def _wins(runs: pd.DataFrame) -> str:
    rows = []
    for method, rival in PAIRS:
        label = {"method": method, "against": rival}
        rows.append(label | {metric: tally(runs, method, rival, metric) for metric in COMPARED})
        if method == "cipot" and rival in PAPER:
            rows.append({**label, "method": "in the paper", **dict(zip(COMPARED, PAPER[rival]))})
    return markdown(rows)


def _typical(runs: pd.DataFrame, keys: list[str], metrics: list[str] = COMPARED) -> str:
    """The mean over cases of the C-index and IBS, and the geometric mean of the others."""
    cases = runs.groupby(list(dict.fromkeys([*keys, *CASE])), sort=False)[metrics].mean()
    cases = cases.dropna(axis=1, how="all")
    means = {name: "mean" if name in ("c_index", "ibs") else _geometric for name in cases}
    typical = cases.groupby(keys, sort=False).agg(means)
    return markdown(typical.reset_index().to_dict("records"))


def _geometric(values: pd.Series) -> float:
    return float(np.exp(np.log(values[values > 0]).mean()))


def _in_order(values: pd.Series) -> dict[str, float]:
    return {method: values[method] for method in (*METHODS, "KM") if method in values}


def _by(runs: pd.DataFrame, key: str) -> str:
    runs = runs.assign(method=runs["method"].mask(runs["model"] == "KM", "KM"))
    cases = runs.groupby([*CASE, "method"], sort=False)["cal_margin"].mean()
    rows = [
        {key: name, **_in_order(part.groupby("method").agg(_geometric))}
        for name, part in cases.groupby(key, sort=False)
    ]
    return markdown(rows)


def _ablations(runs: pd.DataFrame, ablations: pd.DataFrame) -> dict[str, str]:
    part, cipot = dict(iter(ablations.groupby("ablation"))), runs[runs["method"] == "cipot"]
    both = runs[runs["method"] != "raw"].assign(setting="train+validation")
    held_out = pd.concat([runs[runs["method"] == "raw"], part["conformal set"]])
    metrics = ["c_index", "cal_margin", "ibs", "mae_po"]
    tables = {
        "Repetitions": ([part["repetitions"], cipot.assign(setting="exact")], ["setting"]),
        "Levels": ([cipot.assign(setting="9"), part["levels"]], ["setting"]),
        "Conformal set": ([both, part["conformal set"]], ["setting", "method"]),
    }
    if "resolution" in part:
        tables["Resolution"] = [part["resolution"]], ["dataset", "setting", "method"]
    found = {
        title: _typical(pd.concat(frames), keys, metrics)
        for title, (frames, keys) in tables.items()
    }
    found["Cal_margin with the validation set alone"] = markdown(
        [
            {
                "method": method,
                "against": rival,
                "cal_margin": tally(held_out, method, rival, "cal_margin"),
            }
            for method, rival in PAIRS
        ]
    )
    return found
