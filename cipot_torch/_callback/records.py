"""Calibrators as plain data beside the fingerprints of their weights, as checkpoints hold them."""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

import torch

from .._calibrators.base import KINDS, Calibrator
from .._state.fingerprints import Fingerprint, fingerprint, matches
from .._state.formats import FORMAT_VERSION, check_version, decode
from .._state.module import holder_of, load_for, saved_state
from .._state.weights import TiedFitHolder

KEY = "cipot_torch"


class Record(TypedDict):
    weights: Fingerprint
    calibrator: Any
    baseline: NotRequired[bytes]  # of a Cox module


def record(calibrator: Calibrator, weights: Fingerprint, baseline: bytes | None) -> Record:
    saved: Record = {"weights": weights, "calibrator": saved_state(calibrator)}
    if baseline:
        saved["baseline"] = baseline
    return saved


def present(calibrator: Calibrator) -> list[Record]:
    """The record of a calibrator's fit, if it has one for known weights."""
    holder = holder_of(calibrator)
    if holder.fit is None or not isinstance(holder, TiedFitHolder) or holder.expected is None:
        return []
    return [record(calibrator, holder.expected, holder.baseline)]


def restore(saved: Record) -> Calibrator:
    state = decode(saved["calibrator"])
    calibrator = KINDS[state.kind]._from_options(state.options)
    load_for(calibrator, state, saved["weights"], saved.get("baseline"))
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
        if "baseline" in saved:
            decode(saved["baseline"])
        if (kind := decode(saved["calibrator"]).kind) not in KINDS:
            raise ValueError(f"Unknown kind {kind!r}. Import its class, or upgrade cipot_torch.")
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
