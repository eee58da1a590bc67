"""Rebuild the paper's comparison: models x splits x calibrators, with its ablations."""

import argparse
import os
import sys
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path

from tqdm.auto import tqdm

from baselines import MODELS

from . import datasets, results
from .csv_reader import read_csv
from .runs import Job, run_all
from .scoring import Row

PUBLISHED = Path(__file__).parents[1] / "results"
EPOCH_CAP, ABLATION_SPLITS = 10_000, 10
FULL = {"datasets": [*datasets.SOURCES], "models": [*MODELS], "splits": 10, "max_epochs": EPOCH_CAP}
QUICK = {**FULL, "datasets": ["WHAS"], "splits": 2, "max_epochs": 100}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="WHAS, 2 splits and 100 epochs; no download")
    add("--datasets", nargs="+", choices=datasets.SOURCES)
    add("--models", nargs="+", choices=MODELS)
    add("--splits", type=int)
    add("--max-epochs", type=int, help=f"default {EPOCH_CAP}, as in the paper")
    add("--no-ablations", action="store_true")
    add("--ablation-splits", type=int, default=ABLATION_SPLITS, help="the first so many have them")
    add("--data-dir", type=Path, help="read the public sets from here instead of downloading")
    add("--cache", type=Path, default=Path(".cache"), help="downloads, predictions and scores")
    add("--rescore", action="store_true", help="reuse cached predictions, but not their scores")
    add("--output", type=Path, help="default: benchmarks/results if in full, else CACHE/results")
    add("--summarize", action="store_true", help="only redraw tables and plots from --output")
    add("--workers", type=int, default=min(8, os.cpu_count() or 1))
    add = parser.add_argument_group("your own table").add_argument
    add("--csv", type=Path, metavar="FILE")
    add("--duration", metavar="COL")
    add("--event", metavar="COL", help="1 or true for an event, 0 or false for censoring")
    add("--drop", nargs="+", default=[], metavar="COL", help="columns that are not features")
    add("--encoding", help="for a file that is not UTF-8 and has no byte-order mark")
    add("--decimal", choices=[".", ","], help="for a file that does not settle it")
    return parser


def _load(options: argparse.Namespace) -> list[datasets.Dataset]:
    if options.csv is None:
        names = dict.fromkeys(options.datasets)
        return [datasets.load(name, options.data_dir, options.cache / "data") for name in names]
    columns = options.duration, options.event
    table = read_csv(options.csv, columns, options.drop, options.encoding, options.decimal)
    dataset = datasets.prepare(options.csv.stem, table, *columns)
    categories = list(dataset.features.select_dtypes(exclude="number"))
    print(
        f"Read {len(dataset.event):,} subjects with {dataset.event.sum():,} events, leaving out "
        f"{len(table) - len(dataset.event)} with a duration of 0. Features: "
        f"{list(dataset.features)}, of which categories: {categories}.",
        file=sys.stderr,
    )
    return [dataset]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    own = [options.csv, options.duration, options.event]
    if any(own) and not (all(own) and options.duration != options.event and not options.datasets):
        parser.error("--csv goes with two different columns --duration and --event, not --datasets")
    for name, value in (QUICK if options.quick else FULL).items():
        if getattr(options, name) is None:
            setattr(options, name, value)
    if min(options.splits, options.max_epochs, options.workers) < 1:
        parser.error("--splits, --max-epochs and --workers must be positive")
    in_full = all(getattr(options, name) == value for name, value in FULL.items())
    in_full = in_full and not (options.csv or options.no_ablations)
    output = options.output or (PUBLISHED if in_full else options.cache / "results")
    try:
        if options.summarize:
            print(results.summarize(output))
            return
        loaded = _load(options)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    ablated, cache = 0 if options.no_ablations else options.ablation_splits, options.cache / "runs"
    jobs = [
        Job(dataset, model, number, options.max_epochs, number < ablated, options.rescore, cache)
        for number, dataset, model in product(
            range(options.splits), loaded, dict.fromkeys(options.models)
        )
    ]
    rows: dict[str, list[Row]] = defaultdict(list)
    try:
        for found in tqdm(run_all(jobs, options.workers), "Runs", len(jobs), smoothing=0):
            for name, more in found.items():
                rows[name] += more
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command resumes.\n")
    results.write(output, rows, [dataset.name for dataset in loaded])
    print(f"{results.summarize(output)}\nWrote {output}")


if __name__ == "__main__":
    main()
