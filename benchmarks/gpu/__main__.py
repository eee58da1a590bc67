"""Without a GPU, estimate the kernels' speed from their code. With one, check and time them."""

import argparse
import json
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from cipot_torch import AutoCiPOT, CiPOT, CiPOTWarning, GroupCiPOT, LocalCiPOT

from ..tables import markdown
from ..throughput import measure
from ..throughput.layer import by_reference
from ..throughput.workload import Cohort, Rows, Settings, cohort, fair_copy, keys_for

PUBLISHED = Path(__file__).parents[1] / "results" / "gpu_counts.json"
SIZES = {228: 90_324, 20: 1_000_000}  # subjects, by the points of their grid
_ESTIMATED_SUBJECTS = 9_600
_LARGEST_DIFFERENCE = 1e-3
Work = Callable[[], torch.Tensor]


def data_for(points: int, subjects: int, device: str = "cpu") -> Cohort:
    return cohort(Settings(torch.device(device), torch.float32, subjects, points, 1, 100))


def fitted(kind: Any) -> Any:
    """A calibrator of this class, fitted without any fused kernel."""
    data = data_for(points=50, subjects=3000)
    keys = keys_for("group" if kind is GroupCiPOT else "", data)
    return by_reference(partial(kind().fit, *data, **keys))


def works(curves: torch.Tensor, times: torch.Tensor) -> dict[str, Work]:
    """The usual calls of `CiPOT` and `AutoCiPOT`, by name."""
    calls: dict[str, Work] = {}
    for prefix, calibrator in [("", fitted(CiPOT)), ("auto ", fitted(AutoCiPOT))]:
        calls[f"{prefix}forward"] = partial(calibrator, curves, times)
        calls[f"{prefix}one time"] = partial(calibrator, curves, times, 1.0)
        calls[f"{prefix}median"] = partial(calibrator.inverse, curves, times, 0.5)
        calls[f"{prefix}inverse"] = partial(calibrator.inverse, curves, times)
    return calls


def estimate() -> Rows:
    """Compute time over memory time, where memory moves the input and the result once."""
    from . import instructions, launches, mock  # Triton must first be told not to interpret

    rows = []
    for points in SIZES:
        curves, times = data_for(points, _ESTIMATED_SUBJECTS)[:2]
        on_meta = works(curves.to("meta"), times.to("meta"))
        for name, work in works(curves, times).items():
            ratios = {}
            for title, card in instructions.CARDS.items():
                with mock.target(card.target) as started:
                    moved_bytes = curves.nbytes + work().nbytes
                compute_seconds = sum(
                    instructions.seconds(launch, card) for launch in started if not launch.in_trial
                )
                ratios[title] = round(compute_seconds / (moved_bytes / card.bandwidth), 2)
            count = launches.count(on_meta[name])["launches"]
            rows.append(
                {"work": name, "points": points, "launches": count, "compute_over_memory": ratios}
            )
    return rows


def measured(device: str, sizes: dict[int, int], repeats: int) -> Rows:
    """Every kernel beside the reference. A kernel that fails its trial stops the run."""
    rows: Rows = []
    for points, subjects in sizes.items():
        data = data_for(points, subjects, device)
        tracked = data.curves.clone().requires_grad_()
        calls: dict[str, Any] = works(*data[:2])
        calls |= {
            "group forward": partial(fitted(GroupCiPOT), *data[:2], **keys_for("group", data)),
            "local forward": partial(fitted(LocalCiPOT), *data[:2]),
            "backward": partial(_gradient, fitted(CiPOT), tracked, data.times),
            "fit": lambda data=data: CiPOT().fit(*data).percentiles,
        }
        timed: dict[str, Any] = {"copy": partial(fair_copy, data.curves), **calls}
        seconds = measure.seconds(timed, torch.device(device), repeats)
        for name, work in calls.items():
            expected: Any = by_reference(work)
            gap = float(((work() - expected).abs() / (1 + expected.abs())).max())
            if not gap < _LARGEST_DIFFERENCE:
                raise ArithmeticError(f"{name} differs from the reference by {gap:.2g}")
            timings = {"ms": 1000 * seconds[name], "copies": seconds[name] / seconds["copy"]}
            rows.append({"work": name, "points": points, **timings, "largest difference": gap})
    return rows


def _with_a_column_per_card(row: dict[str, Any]) -> dict[str, Any]:
    columns = dict(row)
    ratios = columns.pop("compute_over_memory")
    return columns | ratios


def _gradient(calibrator: CiPOT, tracked: torch.Tensor, times: torch.Tensor) -> torch.Tensor:
    return torch.autograd.grad(calibrator(tracked, times).sum(), tracked)[0]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--estimate", action="store_true", help="also where there is a GPU")
    parser.add_argument("--json", type=Path, default=PUBLISHED, help="where the estimates go")
    options = parser.parse_args(arguments)
    warnings.simplefilter("error", CiPOTWarning)
    if torch.cuda.is_available() and not options.estimate:
        print(f"Measured on {measure.hardware(torch.device('cuda'))}\n")
        print(markdown(measured("cuda", SIZES, repeats=7)))
        return
    os.environ["TRITON_INTERPRET"] = "0"
    rows = estimate()
    options.json.write_text(json.dumps({"kernels": rows}, indent=1) + "\n")
    print("Estimated compute time over memory time. No GPU was measured.\n")
    print(markdown([_with_a_column_per_card(row) for row in rows]))


if __name__ == "__main__":
    main()
