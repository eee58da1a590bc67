"""Notice pandas labels that show subjects in different orders. Rows are matched by position."""

from typing import Any

import numpy as np

from .._support.warnings import MISTAKE


def disorder(first: tuple[str, Any], second: tuple[str, Any]) -> str | None:
    """A warning, if two named indexes hold the same labels in different orders."""
    (name, labels), (other_name, others) = first, second
    if len(labels) != len(others) or labels.equals(others) or not labels.is_unique:
        return None
    if not (others.is_unique and labels.isin(others).all()):
        return None
    remedy = f"`{other_name}.loc[{name}.index]`"
    if name == "curves":
        remedy = f"`from_frame(frame, index={other_name}.index)`"
    return (
        f"{MISTAKE} `{name}` and `{other_name}` have the same labels in different orders, and "
        f"subjects are matched by position. If the labels are right, align them with {remedy}."
    )


def looks_regrouped(labels: Any) -> bool:
    """Whether labels that were in order now come as a few ordered runs, as strata do."""
    if labels.dtype.kind not in "iu" or not labels.is_unique or len(labels) < 2:
        return False
    values = np.asarray(labels)
    falls = int((values[1:] < values[:-1]).sum())
    if len(values) < 20:  # too short for runs to stand out, unless no label is missing
        return falls > 0 and int(values.max() - values.min()) == len(values) - 1
    return 0 < falls <= len(values) / 5


def repeats(labels: Any) -> bool:
    """Whether subjects share labels. A stratified lifelines model marks those with _x and _y."""
    if not labels.is_unique or labels.nlevels > 1 or labels.dtype.kind != "O":
        return not labels.is_unique
    text = labels.astype(str)
    return bool((text[text.str.endswith("_x")].str[:-1] + "y").isin(text).any())
