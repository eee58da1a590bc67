"""Tables from the results files. A case is one data set and model, averaged over its splits."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.stats import ttest_ind_from_stats

from ..tables import markdown
from .scoring import APART, METHODS

LEVELS = np.arange(1, 10) / 10
CASE = ["dataset", "model"]
COMPARED = ["c_index", "cal_margin", "cal_ws", "ibs", "mae_po", "ici", "auroc"]
HIGHER_IS_BETTER = ("c_index", "auroc")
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
    *((ours, rival) for ours in ("iterated", "local") for rival in ("raw", "ksp", "cipot")),
    *(("auto", rival) for rival in METHODS[:-1]),
]


def sections(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    longest = tables["training"].groupby("dataset")["follow_up"].max()
    everything = tables["paper"]
    runs = everything[~everything["model"].isin(APART)]
    found = {}
    if runs[COMPARED].notna().any(axis=None):
        found["Wins, losses and ties"] = _wins(runs)
        found["Typical values"] = _typical(runs, ["method"], COMPARED, longest)
        found["Harm"] = _harm(runs)
        found["Cal_margin by data set"] = _by(runs, "dataset")
        found["Cal_margin by model"] = _by(runs, "model")
    for title, model in [
        ("Curves that end at 0", "DeepHit-0"),
        ("pycox's DeepHit", "DeepHit-pycox"),
    ]:
        if (apart := everything[everything["model"] == model])["ibs"].notna().any():
            found[title] = _typical(apart, ["method"], COMPARED, longest)
            found[f"{title}: harm"] = _harm(apart)
    if "ablations" in tables:
        found |= _ablations(runs, tables["ablations"], longest)
    if "subgroups" in tables:
        rows = [
            {"subgroup": name, **_in_order((shares - LEVELS).pow(2).mean(axis=1))}
            for name, shares in pooled_shares(tables["subgroups"]).items()
        ]
        found["Cal_margin in subgroups"] = markdown(rows)
    training = tables["training"]
    counts = pd.crosstab(training["model"], training["status"].str.split(":").str[0])
    counts["warned of a mistake"] = training.groupby("model")["warning"].count()
    found["Training runs"] = markdown(counts.reset_index().to_dict("records"))
    return found


def tally(runs: pd.DataFrame, method: str, rival: str, metric: str) -> str:
    """Wins (significant) / losses (significant) / ties, by the paper's rules.

    Means that agree in three significant digits tie. Significant is p < 0.05 in a two-sided t-test
    across splits. Splits in which either method has no value are left out.
    """
    own = runs[runs["method"].isin([method, rival])]
    wide = own.pivot(index=[*CASE, "split"], columns="method", values=metric)
    cases = wide[[method, rival]].dropna().groupby(CASE)
    ours, theirs = (
        cases[name].agg(["mean", "std", "size"]).to_numpy().T for name in (method, rival)
    )
    with np.errstate(all="ignore"):  # constant values give p = NaN
        significant = ttest_ind_from_stats(*ours, *theirs).pvalue < 0.05
    tie = _three_digits(ours[0]) == _three_digits(theirs[0])
    loss = (ours[0] > theirs[0]) != (metric in HIGHER_IS_BETTER)
    counts = [(part & ~tie).sum() for lost in (~loss, loss) for part in (lost, lost & significant)]
    return "{} ({}) / {} ({}) / {}".format(*counts, tie.sum())


def _three_digits(means: np.ndarray) -> np.ndarray:
    """Twelve digits come first, so that the last bit of a sum does not decide how 0.7185 rounds."""
    return np.char.mod("%.3g", np.char.mod("%.12g", means).astype(float))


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


def _typical(runs: pd.DataFrame, keys: list[str], metrics: list[str], longest: pd.Series) -> str:
    """MAE-PO is in units of each data set's longest duration, so that an absurd one shows."""
    runs = runs.assign(mae_po=runs["mae_po"] / runs["dataset"].map(longest))
    if "ici" in metrics:  # only where every method has one
        missing = (
            runs["ici"].isna().groupby([runs[key] for key in [*CASE, "split"]]).transform("any")
        )
        runs = runs.assign(ici=runs["ici"].mask(missing))
    cases = runs.groupby(list(dict.fromkeys([*keys, *CASE])), sort=False)[metrics].mean()
    cases = cases.dropna(axis=1, how="all")
    typical = cases.groupby(keys, sort=False).agg(dict.fromkeys(cases, _three))
    scaled = {name: f"{name} x 1,000" for name in ("cal_margin", "cal_ws")}
    return markdown(typical.rename(columns=scaled).reset_index().to_dict("records"))


def _three(values: pd.Series) -> str:
    """Mean / median / worst case. The mean of Cal_margin, Cal_ws and MAE-PO is geometric."""
    name, values = values.name, values.dropna()
    mean = _geometric(values) if name in ("cal_margin", "cal_ws", "mae_po") else values.mean()
    three = mean, values.median(), values.min() if name in HIGHER_IS_BETTER else values.max()
    if name in ("c_index", "ibs", "ici", "auroc"):
        return " / ".join(f"{value:.3f}" for value in three)
    scale = 1 if name == "mae_po" else 1000
    return " / ".join(f"{float(f'{scale * value:.2g}'):g}" for value in three)


def _harm(runs: pd.DataFrame, methods: Sequence[str] = METHODS[1:]) -> str:
    """Counts of cases, and ratios to the raw model."""
    cases = runs.groupby([*CASE, "method"])[["ibs", "auroc", "mae_po"]].mean().unstack()
    ibs, error = (cases[name].div(cases[name]["raw"], axis=0) for name in ("ibs", "mae_po"))
    lost = cases["auroc"].rsub(cases["auroc"]["raw"], axis=0)
    return markdown(
        [
            {
                "method": method,
                "AUROC over 0.02 lower": int((lost[method] > 0.02).sum()),
                "worst loss": round(lost[method].max(), 3),
                "IBS over 2% higher": int((ibs[method] > 1.02).sum()),
                "worst IBS": ibs[method].max(),
                "MAE-PO": _geometric(error[method]),
                "worst MAE-PO": error[method].max(),
            }
            for method in methods
        ]
    )


def _geometric(values: pd.Series) -> float:
    return float(np.exp(np.log(values[values > 0]).mean()))


def _in_order(values: pd.Series) -> dict[str, float]:
    return {method: values[method] for method in METHODS if method in values}


def _by(runs: pd.DataFrame, key: str) -> str:
    cases = runs.groupby([*CASE, "method"], sort=False)["cal_margin"].mean()
    rows = [
        {key: name, **{m: _three(part.xs(m, level="method")) for m in METHODS}}
        for name, part in cases.groupby(key, sort=False)
    ]
    return markdown(rows)


def _ablations(runs: pd.DataFrame, ablations: pd.DataFrame, longest: pd.Series) -> dict[str, str]:
    runs = runs[runs["split"].isin(ablations["split"])]
    part, cipot = dict(iter(ablations.groupby("ablation"))), runs[runs["method"] == "cipot"]
    both = runs[runs["method"] != "raw"].assign(setting="train+validation")
    held_out = pd.concat([runs[runs["method"] == "raw"], part["conformal set"]])
    metrics = ["c_index", "cal_margin", "cal_ws", "ibs", "mae_po"]
    tables = {
        "Repetitions": ([part["repetitions"], cipot.assign(setting="exact")], ["setting"]),
        "Levels": ([cipot.assign(setting="9"), part["levels"]], ["setting"]),
        "Conformal set": ([both, part["conformal set"]], ["setting", "method"]),
    }
    if "resolution" in part:
        tables["Resolution"] = [part["resolution"]], ["dataset", "setting", "method"]
    found = {
        title: _typical(pd.concat(frames), keys, metrics, longest)
        for title, (frames, keys) in tables.items()
    }
    found["Harm with the validation set alone"] = _harm(held_out, ["auto"])
    found["Cal_margin with the validation set alone"] = markdown(
        [
            {
                "method": method,
                "against": rival,
                "cal_margin": tally(held_out, method, rival, "cal_margin"),
            }
            for method, rival in PAIRS
            if method in ("cipot", "auto") and rival in ("raw", "csd", "ksp")
        ]
    )
    return found
