"""How often `evaluate` gives each verdict, and how often each guess at a mistake is right."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ..paper import datasets
from ..tables import markdown
from . import guesses, real
from .simulated import CASES, run

Table = list[dict[str, Any]]

_PAPER_STRIDE = 7  # mistakes are made in one of so many runs. It shares no factor with ten models
_CHEAP_REPEATS = 5  # for each of `--repeats`


def _counts(verdicts: Iterable[str | None]) -> dict[str, int]:
    counts = Counter(verdicts)
    return {word: counts[word] for word in ("calibrated", "raw", "either", "neither")}


def _simulated(options: argparse.Namespace) -> list[Table]:
    rows = []
    for name in options.cases:
        for method in CASES[name].calibrators:
            runs = [run(name, method, seed) for seed in range(options.repeats)]
            warned = {"warned": sum(bool(messages) for _, messages in runs)}
            rows.append({"case": name, "calibrator": method} | _counts(v for v, _ in runs) | warned)
    return [rows]


def _real(options: argparse.Namespace) -> list[Table]:
    cohorts = _cohorts(options)
    reports: dict[str, list[Any]] = {"none": [], "cipot": [], "auto": []}
    cases = list(product(cohorts, options.models, range(options.splits)))
    for cohort, model, number in tqdm(cases, disable=None):
        parts = real.predictions(cohort, model, number, options.cache / "verdicts")
        for method, of_method in reports.items():
            of_method.append(real.report(cohort, parts, method))
    rows = [
        {"case": "real cohorts", "calibrator": method}
        | _counts(report.verdict for report in of_method)
        | {"inconclusive": sum(not report.conclusive for report in of_method)}
        for method, of_method in reports.items()
    ]
    return [rows]


def _demo(options: argparse.Namespace) -> list[Table]:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    counts = _counts(map(real.demo_verdict, range(options.repeats)))
    return [[{"case": "the demo's DeepHit", "calibrator": "cipot"} | counts]]


def _guesses(options: argparse.Namespace) -> list[Table]:
    """False alarms, catches, and both for the guesses that see no outcomes."""
    cohorts = _cohorts(options)
    quarters = partial(
        real.quarters, cohorts, splits=options.splits, cache=options.cache / "verdicts"
    )
    alarms = guesses.Tally()
    catches = guesses.Tally()
    measure = partial(guesses.measure, alarms=alarms, catches=catches)
    measure("simulated", guesses.simulated_studies(options.repeats))
    measure("dependent", guesses.dependent_studies(options.repeats))
    measure("real", quarters(models=options.models, overfit=False), every=2)
    measure("overfitted", quarters(models=real.OVERFITTED_MODELS, overfit=True), every=2)
    measure("paper", real.paper_tests(cohorts, options.cache / "runs"), every=_PAPER_STRIDE)
    return [
        alarms.rows("false alarms of"),
        catches.rows("mistake caught"),
        guesses.measure_without_outcomes(options.repeats * _CHEAP_REPEATS),
    ]


def _cohorts(options: argparse.Namespace) -> list[datasets.Dataset]:
    cache = options.cache / "data"
    return [datasets.load(name, options.data_dir, cache) for name in options.datasets]


def main(arguments: Sequence[str] | None = None) -> None:
    suites = {"simulated": _simulated, "real": _real, "demo": _demo, "guesses": _guesses}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.verdicts", description=__doc__)
    add = parser.add_argument
    add("--suites", nargs="+", choices=suites, help="default: all, or with --cases the first")
    add("--repeats", type=int, default=20)
    add("--cases", nargs="+", choices=CASES, metavar="CASE", help="of the simulated ones")
    add("--datasets", nargs="+", choices=datasets.SOURCES, default=[*datasets.SOURCES])
    add("--models", nargs="+", choices=real.REAL_MODELS, default=real.REAL_MODELS)
    add("--splits", type=int, default=2, help="of each real cohort")
    add("--data-dir", type=Path, help="read the public sets from here instead of downloading")
    add("--cache", type=Path, default=Path(".cache"), help="downloads and predictions")
    options = parser.parse_args(arguments)
    chosen = options.suites or (["simulated"] if options.cases else [*suites])
    options.cases = options.cases or [*CASES]
    for name in chosen:
        try:
            for table in suites[name](options):
                print(f"{markdown(table)}\n", flush=True)
        except (ValueError, OSError) as error:
            parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
