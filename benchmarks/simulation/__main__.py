"""Calibrators against known true curves, across model errors, censoring and sample sizes."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Self
from unittest import mock

import pandas as pd
from tqdm.auto import tqdm

from cipot_torch import AutoCiPOT, CiPOT, LocalCiPOT
from cipot_torch._calibrators.auto.terms import BELIEFS

from ..tables import markdown
from . import designs, harm
from .cases import CASES
from .studies import Study
from .trials import CALIBRATORS, rounded_trial, trial

_FIRST_STUDY = (
    1000  # the seed of the first; the tests and the development of the fit use lower ones
)


class _Believing(AutoCiPOT):
    """With all prior odds and typical sizes scaled."""

    def __init__(self, odds: float, size: float) -> None:
        super().__init__()
        self.beliefs = {
            name: belief._replace(odds=odds * belief.odds, size=size * belief.size)
            for name, belief in BELIEFS.items()
        }

    def fit(self, *data: Any, **per_subject: Any) -> Self:
        with mock.patch.dict(BELIEFS, self.beliefs):
            return super().fit(*data, **per_subject)


def candidates() -> dict[str, Callable[[], Any]]:
    """The priors and numbers of anchors that `--tune` compares."""

    def variant(kind: Any, prior: str, subjects: int, **options: Any) -> Callable[[], Any]:
        class WithPrior(kind):
            def fit(self, *data: Any, **per_subject: Any) -> Self:
                with mock.patch(f"cipot_torch._calibrators.{prior}", subjects):
                    return super().fit(*data, **per_subject)

        return partial(WithPrior, **options)

    pooled = {
        f"iterated, prior {m}": variant(CiPOT, "iteration.PRIOR", m, censoring="iterated")
        for m in (2, 5, 10, 20, 40)
    }
    auto = {
        f"auto, odds x {odds:g}, sizes x {size:g}": partial(_Believing, odds, size)
        for odds, size in [(1, 1), (0.3, 1), (3, 1), (1, 0.5), (1, 2)]
    }
    return (
        pooled
        | auto
        | {
            f"local, prior {m}, {a} anchors": variant(
                LocalCiPOT, "local.ANCHOR_PRIOR", m, anchors=a
            )
            for m, a in product((3, 10, 30, 100), (3, 5, 8))
        }
    )


def _designs(options: argparse.Namespace) -> None:
    cases = list(product(designs.DESIGNS, options.sizes, range(options.repeats)))
    rows = [
        {"design": name, "size": size, **designs.trial(name, size, seed)}
        for name, size, seed in tqdm(cases, disable=None)
    ]
    means = pd.DataFrame(rows).groupby(["design", "size"], sort=False).mean()
    if options.output:
        means.to_csv(options.output, float_format="%.4g")
    print(
        markdown(means.astype(object).where(means.notna(), None).reset_index().to_dict("records"))
    )


def _harm(options: argparse.Namespace) -> None:
    rows = []
    for seed in tqdm(range(_FIRST_STUDY, _FIRST_STUDY + options.repeats), disable=None):
        study = Study.drawn(seed)
        errors = harm.trial(study, seed)
        is_breach = errors.is_spoiled or errors.is_left_wrong
        verdicts = {"is_coarse": errors.is_coarse, "is_moved": errors.is_moved}
        rows.append({"seed": seed, **vars(study), **errors._asdict(), **verdicts})
        rows[-1]["is_breach"] = is_breach
    studies = pd.DataFrame(rows)
    if options.output:
        studies.to_csv(options.output, index=False, float_format="%.4g")
    kinds = {
        "all": studies,
        "plain": studies[~studies["is_coarse"] & (studies["worth"] == 1)],
        "weights or entry": studies[~studies["is_coarse"] & (studies["worth"] < 1)],
        "coarse grid": studies[studies["is_coarse"]],
    }
    print(markdown([{"design": name, **_tally(part)} for name, part in kinds.items()]))


def _tally(studies: pd.DataFrame) -> dict[str, float]:
    return {
        "studies": len(studies),
        "mean harm": studies["harm"].mean(),
        "harm over 1": int((studies["harm"] > 1).sum()),
        "over 2": int((studies["harm"] > 2).sum()),
        "worst harm": studies["harm"].max(),
        "wrong model": studies["wrong"].mean(),
        "mean left": studies["left"].mean(),
        "left over 3": int((studies["left"] > 3).sum()),
        "worst left": studies["left"].max(),
        "past the law's limits": int(studies["is_breach"].sum()),
        "refused": int(studies["is_refused"].sum()),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.simulation", description=__doc__)
    parser.add_argument("--repeats", type=int, help="default 10; --designs 20; --harm 300")
    parser.add_argument("--sizes", type=int, nargs="+", help="default 100 and 3000, or 4000")
    parser.add_argument("--censored", type=float, nargs="+", default=[0.5, 0.8])
    parser.add_argument("--errors", nargs="+", choices=CASES, default=[*CASES], metavar="ERROR")
    parser.add_argument("--methods", nargs="+", default=[""], help="those whose names start so")
    parser.add_argument("--tune", action="store_true", help="compare priors, on other seeds")
    parser.add_argument(
        "--designs",
        action="store_true",
        help="competing causes, a case-cohort sample and delayed entry, in place of the errors",
    )
    parser.add_argument(
        "--harm",
        action="store_true",
        help="true and wrong models in studies of every design, in place of the errors",
    )
    parser.add_argument("--output", type=Path, help="write the means as CSV here")
    options = parser.parse_args(arguments)
    if options.repeats is None:
        options.repeats = 300 if options.harm else 20 if options.designs else 10
    options.sizes = options.sizes or ([4000] if options.designs else [100, 3000])
    if min(options.repeats, *options.sizes) < 1 or not all(0 < c < 1 for c in options.censored):
        parser.error("repeats and sizes must be positive, and --censored between 0 and 1")
    if options.harm:
        _harm(options)
        return
    if options.designs:
        _designs(options)
        return
    calibrators, first = (candidates(), 10**6) if options.tune else (CALIBRATORS, 0)
    calibrators = {k: v for k, v in calibrators.items() if k.startswith(tuple(options.methods))}
    seeds = range(first, first + options.repeats)
    cell = ["error", "censored", "size"]
    cases = [
        (error, censored, size, seed)
        for error in options.errors
        for censored in dict.fromkeys(CASES[error].censored or c for c in options.censored)
        for size, seed in product(options.sizes, seeds)
    ]
    rows = [
        {**dict(zip(cell, (error, censored, size))), "method": method, **values}
        for error, censored, size, seed in tqdm(cases, disable=None)
        for method, values in trial(error, censored, size, seed, calibrators).items()
    ]
    keys = ["method"] if options.tune else [*cell, "method"]
    means = pd.DataFrame(rows).groupby(keys, sort=False)[list(rows[0])[4:]].mean()
    if options.output:
        means.to_csv(options.output, float_format="%.4g")
    if options.tune:
        print(markdown(means.reset_index().to_dict("records")))
        return
    for measure in means:
        table = means[measure].unstack()[list(calibrators)].reset_index()
        print(f"{measure}\n\n{markdown(table.to_dict('records'))}\n")
    rounded = pd.DataFrame([rounded_trial(20_000, 2 * seed) for seed in seeds]).mean()
    print(f"distance on four time steps, 20,000 subjects\n\n{markdown([rounded.to_dict()])}")


if __name__ == "__main__":
    main()
