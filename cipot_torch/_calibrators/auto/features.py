"""Standardised columns from the `features` of subjects, the same in fitting and afterwards."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._inputs.checks import Checks, offenders
from ..._inputs.features import read_features
from ..._state.fits import Record
from ..._state.formats import text_of, text_tensor
from ..conformal_set import Columns, Rows, Subjects

MOST_FEATURES = 100
_FARTHEST = 5.0  # standard deviations, so that one outlier cannot decide an effect


@dataclass(kw_only=True)
class Encoding(Record):
    """Of `features`, as F columns: the numbers, then one for each category. All None without."""

    widths: Any = None  # of the shape [columns of numbers, columns of categories]
    codes: Any = None  # of each category
    sources: Any = None  # which of the columns of categories each comes from
    names: Any = None  # text: a frame's "features", and words for each column, as "described"
    centres: Any = None  # [F]
    scales: Any = None  # [F]


def read_columns(given: Any, like: Tensor, fit: Encoding | None, checks: Checks) -> Rows:
    numbers, categories, names = read_features(given, like, checks)
    _require_few(numbers.shape[1] + categories.shape[1])
    if fit is not None:
        _check_like_fitted(fit, numbers.shape[1], categories, names.get("features"), checks)
    return Rows({"features": numbers, "categories": categories}, names)


def fit_encoding(subjects: Subjects) -> Encoding:
    columns, names = subjects.columns, subjects.names
    found = [column.unique() for column in columns["categories"].T]
    numbers, none = columns["features"].shape[1], torch.zeros(0, dtype=torch.int64)
    _require_few(numbers + sum(map(len, found)))
    fit = Encoding(
        widths=torch.ones(numbers, len(found), dtype=torch.bool),
        codes=torch.cat([none, *found]),
        sources=torch.cat([none, *(torch.full_like(codes, k) for k, codes in enumerate(found))]),
    )
    titles = [repr(name) for name in names.get("features", [])]
    titles = titles or [f"feature {k}" for k in range(numbers + len(found))]
    pairs = zip(fit.sources.tolist(), fit.codes.tolist())
    words = [f"{titles[numbers + k]} = {names.get(str(code), code)!r}" for k, code in pairs]
    fit.names = text_tensor(
        {"features": names.get("features"), "described": titles[:numbers] + words}
    )
    table = _one_hot(fit, columns)
    varies, fit.centres = table.amax(0) > table.amin(0), table.mean(0)
    fit.scales = torch.where(varies, 1 / table.std(0, correction=0), 0).nan_to_num(0, 0)
    return fit


def encode(fit: Encoding, columns: Columns) -> Tensor:
    """[N, F] in the widest float."""
    return ((_one_hot(fit, columns) - fit.centres) * fit.scales).clamp(-_FARTHEST, _FARTHEST)


def _require_few(count: int) -> None:
    if count > MOST_FEATURES:
        raise ValueError(
            f"`features` may have {MOST_FEATURES} columns at most, counting each category as one; "
            f"got {count:,}. Pass those along which the model may be wrong, and no identifiers."
        )


def _check_like_fitted(
    fit: Encoding, numbers: int, categories: Tensor, titles: list[str] | None, checks: Checks
) -> None:
    if titles and (fitted := text_of(fit.names)["features"]) not in (None, titles):
        raise ValueError(
            f"`features` must have the columns of fitting, in their order: {fitted}, got {titles}."
        )
    if (numbers, categories.shape[1]) != (shape := fit.widths.shape):
        raise ValueError(
            f"`features` must have the columns of fitting, {shape[0]} of numbers and {shape[1]} "
            f"of categories, got {numbers} and {categories.shape[1]}."
        )
    if checks.enabled and categories.shape[1]:
        unseen = (categories[:, fit.sources] == fit.codes).sum(1) < categories.shape[1]
        checks.advise(
            ~unseen.any(),
            lambda: (
                "Unseen categories in `features` count as average, in "
                f"{offenders(unseen.long(), unseen).partition(' in ')[2]}."
            ),
        )


def _one_hot(fit: Encoding, columns: Columns) -> Tensor:
    numbers, marks = columns["features"], columns["categories"][:, fit.sources] == fit.codes
    return torch.cat([numbers, marks.to(numbers.dtype)], 1)
