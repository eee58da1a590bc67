"""Give a test set's report to a Trainer's loggers."""

import textwrap
from importlib.util import find_spec
from typing import Any

import torch

from .._calibrators.base import Calibrator
from .._report import figure
from .._report.contents import horizons_of
from .._report.evaluate import evaluate
from .._report.report import Report
from .loaders import Source
from .passes import ModelRun
from .scoring import predictions_of
from .soft_warnings import warnings_never_raise

_AT_A_HORIZON = ("expected", "ratio", "slope", "ici", "brier", "auroc")


def log_metrics(
    module: Any, run: ModelRun, sources: list[Source], calibrator: Calibrator | None
) -> None:
    for source in sources:
        suffix = f"/dataloader_idx_{source.position}" if len(sources) > 1 else ""
        with warnings_never_raise(set()):
            reports = _reports(run, source, calibrator)
        for prefix, report in reports.items():
            for name, value in _numbers(report).items():
                # In float32, since "bf16-true" would round a number; on the device, for NCCL.
                tensor = torch.tensor(value, dtype=torch.float32, device=module.device)
                options = {"add_dataloader_idx": False, "reduce_fx": "max", "sync_dist": True}
                module.log(prefix + name + suffix, tensor, **options)
            for logger in module.loggers if module.trainer.is_global_zero else []:
                _show(logger, f"{prefix}calibration{suffix}", report, module.global_step)


def _reports(run: ModelRun, source: Source, calibrator: Calibrator | None) -> dict[str, Report]:
    """Over every subject of every rank, by the prefix of their names."""
    joined = predictions_of(run, [source])
    if not joined:
        return {}
    causes = range(1, joined["curves"].shape[1] + 1) if joined["curves"].ndim == 3 else [None]
    return {
        f"cause_{k}/" if k else "": evaluate(**joined, calibrator=calibrator, resamples=0, cause=k)
        for k in causes
    }


def _numbers(report: Report) -> dict[str, float]:
    """Horizons are numbered, so that runs on other test sets share their names."""
    found: dict[str, Any] = {
        f"verdict/{word}": report.verdict == word
        for word in ("calibrated", "raw", "either", "neither")
    }
    found["verdict/conclusive"] = report.conclusive
    for side, values in {"raw": report.raw, "calibrated": report.calibrated or {}}.items():
        found |= {f"{side}/{name}": value for name, value in values.items()}
    for number, horizon in enumerate(horizons_of(report), 1):
        own = {"at": horizon.at, "observed": horizon.overall.judged.observed}
        for side, scores in horizon.sides.items():
            cells = [cell.judged for cell in (horizon.overall, *scores.risk_groups)]
            gaps = [abs(getattr(c, side) - c.observed) for c in cells if c.observed is not None]
            own |= {f"{side}/{name}": getattr(scores, name) for name in _AT_A_HORIZON}
            own[f"{side}/largest_gap"] = max(gaps, default=None)
        for name in ("brier_change", "auroc_change"):
            if change := getattr(horizon, name):
                own |= {name: change.value, f"{name}_low": change.low, f"{name}_high": change.high}
        found |= {f"horizon_{number}/{name}": value for name, value in own.items()}
    return {name: float(value) for name, value in found.items() if value is not None}


def _show(logger: Any, name: str, report: Report, step: int) -> None:
    """For TensorBoard, and for loggers with the calls of Weights & Biases'."""
    board, text = logger.experiment, str(report)
    by_board = callable(getattr(type(board), "add_text", None))
    if not (by_board or (hasattr(logger, "log_text") and hasattr(logger, "log_image"))):
        return
    drawn = figure.draw(report, shown=False) if find_spec("matplotlib") else None
    if by_board:
        board.add_text(f"{name}/report", textwrap.indent(text, "    "), step)  # not as Markdown
        if drawn:
            board.add_figure(f"{name}/figure", drawn, step)
        return
    logger.log_text(f"{name}/report", columns=["report"], data=[[text]])
    if drawn:
        logger.log_image(f"{name}/figure", [drawn])
