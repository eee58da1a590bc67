"""How often `evaluate` gives each verdict, on simulated cohorts and on real ones."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ..paper import datasets
from ..tables import markdown
from . import real
from .simulated import CASES, run


def _counts(verdicts: Iterable[str | None]) -> dict[str, int]:
    counts = Counter(verdicts)
    return {word: counts[word] for word in ("calibrated", "raw", "either", "neither")}


def _simulated(options: argparse.Namespace) -> list[dict[str, Any]]:
    rows = []
    for name in options.cases:
        for method in CASES[name].calibrators:
            runs = [run(name, method, seed) for seed in range(options.repeats)]
            warned = {"warned": sum(bool(messages) for _, messages in runs)}
            rows.append({"case": name, "calibrator": method} | _counts(v for v, _ in runs) | warned)
    return rows


def _real(options: argparse.Namespace) -> list[dict[str, Any]]:
    cohorts = [datasets.load(k, options.data_dir, options.cache / "data") for k in options.datasets]
    reports: dict[str, list[Any]] = {"none": [], "cipot": [], "auto": []}
    cases = list(product(cohorts, options.models, range(options.splits)))
    for cohort, model, number in tqdm(cases, disable=None):
        parts = real.predictions(cohort, model, number, options.cache / "verdicts")
        for method, found in reports.items():
            found.append(real.report(cohort, parts, method))
    return [
        {"case": "real cohorts", "calibrator": method}
        | _counts(report.verdict for report in found)
        | {"inconclusive": sum(not report.conclusive for report in found)}
        for method, found in reports.items()
    ]


def _demo(options: argparse.Namespace) -> list[dict[str, Any]]:
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    found = _counts(map(real.demo_verdict, range(options.repeats)))
    return [{"case": "the demo's DeepHit", "calibrator": "cipot"} | found]


def main(arguments: Sequence[str] | None = None) -> None:
    suites = {"simulated": _simulated, "real": _real, "demo": _demo}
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
            print(f"{markdown(suites[name](options))}\n", flush=True)
        except (ValueError, OSError) as error:
            parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
