"""Calibrators as plain data beside the fingerprints of their weights, as checkpoints hold them."""

from collections.abc import Mapping
from typing import Any, TypedDict

import torch

from .._calibrator import Calibrator
from .._cipot import CiPOT
from .._group import GroupCiPOT
from .._local import LocalCiPOT
from .._state import FORMAT_VERSION, check_state, check_version
from .._weights import Fingerprint, Guard, fingerprint, matches

KEY = "cipot_torch"
_KINDS = {kind._kind: kind for kind in (CiPOT, GroupCiPOT, LocalCiPOT)}


class Record(TypedDict):
    weights: Fingerprint
    calibrator: dict[str, Any]


def record(calibrator: Calibrator, weights: Fingerprint) -> Record:
    return {"weights": weights, "calibrator": calibrator._saved(calibrator._fit)}


def restore(saved: Record) -> Calibrator:
    calibrator = _KINDS[saved["calibrator"]["kind"]]()
    calibrator.set_extra_state(saved["calibrator"])
    calibrator._guard = Guard(saved["weights"])
    return calibrator


def find(records: list[Record], weights: Fingerprint) -> Record | None:
    return next((saved for saved in records if matches(saved["weights"], weights)), None)


def write(checkpoint: dict[str, Any], records: list[Record]) -> None:
    checkpoint[KEY] = {"format_version": FORMAT_VERSION, "records": records}


def load_file(path: Any) -> Any:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:  # what a damaged file raises depends on where the damage is
        raise ValueError(
            f"{path} is damaged, or holds objects that `weights_only=True` refuses. If you trust "
            f"them, allow them with `torch.serialization.add_safe_globals`. The cause: {error}"
        ) from error


def read(checkpoint: Any) -> list[Record]:
    if not isinstance(checkpoint, Mapping) or KEY not in checkpoint:
        raise ValueError(
            "The checkpoint holds no calibrator: it was saved with `save_weights_only=True` or "
            "`checkpoints=False`, without the callback, or after calibration failed. Load its "
            "weights and refit with `CiPOTCallback().calibrate(module, dataloader)`."
        )
    check_version(checkpoint[KEY])
    records = checkpoint[KEY].get("records")
    if not (isinstance(records, list) and records and all(map(_well_formed, records))):
        raise ValueError("The checkpoint's calibrator is damaged: parts are missing. Fit again.")
    for saved in records:
        check_state(saved["calibrator"])
        if saved["calibrator"]["kind"] not in _KINDS:
            raise ValueError(f"Unknown kind {saved['calibrator']['kind']!r}. Upgrade cipot_torch.")
    return records


def of_own_weights(checkpoint: Mapping[str, Any]) -> Record:
    """The record for a checkpoint's `state_dict`, from which a module may have left entries out."""
    records = read(checkpoint)
    found = fingerprint(checkpoint.get("state_dict", {}), roundings=False)
    for saved in records:
        if all(found[k][0] in sums for k, sums in saved["weights"].items() if k in found):
            return saved
    raise ValueError(
        "The checkpoint's weights were changed after its calibrator was fitted. Load them and "
        "refit with `CiPOTCallback().calibrate(module, dataloader)`."
    )


def _well_formed(saved: Any) -> bool:
    return (
        isinstance(saved, dict)
        and "calibrator" in saved
        and isinstance(saved.get("weights"), dict)
        and all(isinstance(sums, list) for sums in saved["weights"].values())
    )
