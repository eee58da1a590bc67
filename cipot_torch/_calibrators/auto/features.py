"""Standardised columns from the `features` of subjects, the same in fitting and afterwards."""

import torch
from torch import Tensor

from ..._inputs.checks import Checks, offenders
from ..._state.formats import Fit
from ..conformal_set import Columns

MOST_FEATURES = 100
_FARTHEST = 5.0  # standard deviations, so that one outlier cannot decide an effect


def require_few(count: int) -> None:
    if count > MOST_FEATURES:
        raise ValueError(
            f"`features` may have {MOST_FEATURES} columns at most, counting each category as one; "
            f"got {count:,}. Pass those along which the model may be wrong, and no identifiers."
        )


def fit_encoding(columns: Columns) -> Fit:
    """The categories that get a column each, and each column's centre and scale."""
    found = [column.unique() for column in columns["categories"].T]
    require_few(columns["features"].shape[1] + sum(map(len, found)))
    none = torch.zeros(0, dtype=torch.int64)
    fit = {
        "codes": torch.cat([none, *found]),
        "sources": torch.cat([none, *(torch.full_like(own, k) for k, own in enumerate(found))]),
        "widths": torch.ones(columns["features"].shape[1], len(found), dtype=torch.bool),
    }
    table = _one_hot(fit, columns)
    varies = table.amax(0) > table.amin(0)
    scale = torch.where(varies, 1 / table.std(0, correction=0), 0).nan_to_num(0, 0)
    return fit | {"centres": table.mean(0), "scales": scale}


def encode(tables: Fit, columns: Columns) -> Tensor:
    """[N, F] in the widest float."""
    standard = (_one_hot(tables, columns) - tables["centres"]) * tables["scales"]
    return standard.clamp(-_FARTHEST, _FARTHEST)


def check_like_fitted(tables: Fit, columns: Columns, checks: Checks) -> None:
    categories = columns["categories"]
    given, fitted = (columns["features"].shape[1], categories.shape[1]), tables["widths"].shape
    if given != fitted:
        raise ValueError(
            f"`features` must have the columns of fitting, {fitted[0]} of numbers and {fitted[1]} "
            f"of categories, got {given[0]} and {given[1]}."
        )
    if checks.enabled and categories.shape[1]:
        unseen = (categories[:, tables["sources"]] == tables["codes"]).sum(1) < categories.shape[1]
        rows = unseen.long()
        checks.advise(
            ~unseen.any(),
            lambda: (
                "Unseen categories in `features` count as average, in "
                f"{offenders(rows, unseen).partition(' in ')[2]}."
            ),
        )


def _one_hot(tables: Fit, columns: Columns) -> Tensor:
    numbers = columns["features"]
    marks = columns["categories"][:, tables["sources"]] == tables["codes"]
    return torch.cat([numbers, marks.to(numbers.dtype)], 1)
