"""The pickled conformal sets of format versions 1 to 3, as today's."""

from typing import Any

import torch
from torch import Tensor

from .._calibrators.kept_curves import Batch, KeptCurves
from .._state.formats import pack, unpack
from .pickles import with_sketches


def upgrade_conformal_set(state: dict[str, Any], kind: str) -> dict[str, Any]:
    """What `ConformalSet.__getstate__` gives now, for a calibrator of this `kind`."""
    if "curves" in state:
        return state
    state = {"points": 0, "curves": [], **state}
    if not state["columns"]:
        return state
    columns = unpack(*state["columns"])
    unknown = torch.full_like(columns["high"], torch.nan)
    columns = {"end": unknown, "last": unknown} | columns
    if kind == "AutoCiPOT" and "area" in columns:
        columns = with_sketches(columns)
    if kind == "CompetingRisks" and columns["event"].shape[1] == 1:
        columns["competing"] = torch.zeros_like(columns["event"])
    if "sketch" in columns:
        state["curves"] = [kept.saved() for kept in _from_sketches(columns.pop("sketch"))]
    return state | {"columns": pack(columns)}


def _from_sketches(sketches: Tensor) -> list[KeptCurves]:
    """Version 3 kept 32 times and values of each curve, as [N, 2, 32] or [N, K, 2, 32]."""
    by_cause = sketches.unbind(1) if sketches.ndim == 4 else [sketches]
    points = sketches.shape[-1]
    return [KeptCurves([Batch(rows[:, 1], rows[:, 0], points, points)]) for rows in by_cause]
