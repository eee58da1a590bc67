"""Read labels of any kind: numbers, text, categoricals, and the tuples of a MultiIndex."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

Names = dict[str, Any]  # plain values that go with some columns, such as each code's label


def is_categorical(column: Any) -> bool:
    kind = str(getattr(column, "dtype", getattr(column, "type", ""))).lower()
    if kind.startswith(("categor", "enum", "dictionary")):
        return True
    if isinstance(column, list | tuple) and column and isinstance(column[0], Tensor):
        return False
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    if values.dtype != object:
        return values.dtype.kind in "US"
    kinds = set(map(type, values.ravel()))
    return any(issubclass(kind, str | bytes | tuple) for kind in kinds)


def distinct_labels(name: str, given: Any) -> tuple[list[Any], Tensor]:
    """The distinct labels in order, and each subject's position among them."""
    if isinstance(given, Tensor):
        given = given.detach().cpu()
        given = given.double() if given.is_floating_point() else given
    labels = np.atleast_1d(given)
    # In a list of strings NumPy would turn NaN into the label "nan".
    boxed = np.atleast_1d(np.array(given, dtype=object)) if isinstance(given, list) else labels
    if hasattr(given, "to_flat_index") and given.nlevels > 1:
        missing = (np.array(given.codes) < 0).any(0)
    elif hasattr(given, "isna"):
        missing = np.asarray(given.isna())
    else:
        missing = (boxed != boxed) | (boxed.dtype == object and np.equal(boxed, np.array(None)))
    if missing.any():
        raise ValueError(
            f"`{name}` must give every subject a label, got NaN or None in rows "
            f"{np.flatnonzero(missing)[:5].tolist()}. Give those a label of their own."
        )
    try:
        names, slots = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError(f"`{name}` must hold numbers or strings, got a mix of kinds.") from None
    return names.tolist(), torch.from_numpy(slots.reshape(labels.shape))


def label_codes(name: str, given: Any) -> tuple[Tensor, Names]:
    """An integer for each subject that depends on its label alone, and the label of each integer.

    So batches and processes agree without speaking. A whole number is its own code.
    """
    labels, slots = distinct_labels(name, given)
    plain = [plain_label(label) for label in labels]
    codes = [label if isinstance(label, int) else text_code(label) for label in plain]
    names = {str(code): label for code, label in zip(codes, plain) if code != label}
    return torch.tensor(codes, dtype=torch.int64, device="cpu")[slots], names


def plain_label(label: Any) -> int | str:
    if isinstance(label, tuple):
        return str(tuple(map(plain_label, label)))
    label = label.item() if isinstance(label, np.number) else label
    whole = isinstance(label, int | float) and abs(label) < 2**63 and label % 1 == 0
    return int(label) if whole else str(label)


def text_code(text: str) -> int:
    digest = hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)
