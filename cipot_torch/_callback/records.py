"""Calibrators as plain data beside the fingerprints of their weights, as checkpoints hold them."""

from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict

import torch

from .._calibrators.base import KINDS, Calibrator
from .._state.fingerprints import Fingerprint, fingerprint, matches
from .._state.formats import FORMAT_VERSION, check_version, decode
from .._state.module import holder_of, load_for, saved_state
from .._state.weights import TiedFitHolder

KEY = "cipot_torch"  # of the callback's entry in a checkpoint


class Record(TypedDict):
    weights: Fingerprint  # of the model that the calibrator was fitted for
    calibrator: Any  # its options and its fit, encoded
    baseline: NotRequired[bytes]  # of a Cox module


def of_calibrator(calibrator: Calibrator, weights: Fingerprint, baseline: bytes | None) -> Record:
    record: Record = {"weights": weights, "calibrator": saved_state(calibrator)}
    if baseline:
        record["baseline"] = baseline
    return record


def of_present_fit(calibrator: Calibrator) -> Record | None:
    """None unless the calibrator has a fit, and knows which weights that is for."""
    holder = holder_of(calibrator)
    if holder.fit is None or not isinstance(holder, TiedFitHolder) or holder.expected is None:
        return None
    return of_calibrator(calibrator, holder.expected, holder.baseline)


def restore(record: Record) -> Calibrator:
    state = decode(record["calibrator"])
    calibrator = KINDS[state.kind]._from_options(state.options)
    load_for(calibrator, state, record["weights"], record.get("baseline"))
    return calibrator


def find(records: Iterable[Record], state: Mapping[str, Any]) -> Record | None:
    """The first record that is for the weights in a model's state dict."""
    weights = fingerprint(state, roundings=False)
    return next((record for record in records if matches(record["weights"], weights)), None)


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
    """A checkpoint's records. Raises a ValueError unless it has some, and all can be restored."""
    if not isinstance(checkpoint, Mapping) or KEY not in checkpoint:
        raise ValueError(
            "The checkpoint holds no calibrator: it was saved with `save_weights_only=True` or "
            "`checkpoints=False`, without the callback, or after calibration failed. Load its "
            "weights and refit with `CiPOTCallback().calibrate(module, dataloader)`."
        )
    check_version(checkpoint[KEY])
    records = checkpoint[KEY].get("records")
    if not (isinstance(records, list) and records and all(map(_is_well_formed, records))):
        raise ValueError("The checkpoint's calibrator is damaged: parts are missing. Fit again.")
    for record in records:
        if "baseline" in record:
            decode(record["baseline"])  # raises if it is damaged
        kind = decode(record["calibrator"]).kind
        if kind not in KINDS:
            raise ValueError(f"Unknown kind {kind!r}. Import its class, or upgrade cipot_torch.")
    return records


def of_saved_weights(checkpoint: Mapping[str, Any]) -> Record:
    """The record for a checkpoint's `state_dict`, from which a module may have left entries out."""
    records = read(checkpoint)
    saved_weights = fingerprint(checkpoint.get("state_dict", {}), roundings=False)
    for record in records:
        fitted_for = record["weights"]
        in_both = fitted_for.keys() & saved_weights.keys()
        if all(saved_weights[name][0] in fitted_for[name] for name in in_both):
            return record
    raise ValueError(
        "The checkpoint's weights were changed after its calibrator was fitted. Load them and "
        "refit with `CiPOTCallback().calibrate(module, dataloader)`."
    )


def _is_well_formed(record: Any) -> bool:
    return (
        isinstance(record, dict)
        and "calibrator" in record
        and isinstance(record.get("weights"), dict)
        and all(isinstance(checksums, list) for checksums in record["weights"].values())
    )
