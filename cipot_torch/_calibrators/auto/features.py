"""From the `features` of subjects to a shift of their log hazards.

A column of numbers acts through a broken line between its quantiles, which is level beyond them.
That line is a mix of the column itself and of its normal score, so neither an outlier nor a skew
hides it. A missing number counts as average, and has an effect of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _kernels as kernels
from ..._inputs.checks import Checks, offenders
from ..._inputs.features import read_features
from ..._state.fits import Record
from ..._state.formats import text_of, text_tensor
from ..._support.tensors import in_order
from ..conformal_set import Columns, Rows, Subjects

MOST_FEATURES = 100
_SCORES = torch.linspace(-2.5, 2.5, 11).tolist()  # the normal scores of a column's knots
_FARTHEST = 5.0  # standard deviations, so that one outlier cannot decide an effect


@dataclass(kw_only=True)
class Encoding(Record):
    """Of `features`, as F columns: the numbers, then one for each category. All None without."""

    widths: Any = None  # of the shape [columns of numbers, columns of categories]
    codes: Any = None  # of each category
    sources: Any = None  # which of the columns of categories each comes from
    names: Any = None  # text: a frame's "features", and words for each column, as "described"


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
    return fit


class Design(NamedTuple):
    """The columns that are regressed on, [N, C], and how each is made from one of the F."""

    values: Tensor
    sources: Tensor  # [C], ascending
    knots: Tensor  # [F, Q]
    heights: Tensor  # [C, Q + 1]: at its source's knots, and where that is missing

    def lines(self, effects: Tensor) -> Tensor:
        """[F, Q + 1]: `heights` for each feature's part in the shift."""
        lines = self.knots.new_zeros(len(self.knots), self.heights.shape[1])
        return lines.index_add_(0, self.sources, effects[:, None] * self.heights)


def design(table: Tensor) -> Design:
    """For `one_hot`'s table. Each feature has one column or more, standardised."""
    columns, knots = [], []
    sources: list[int] = []
    heights: list[Tensor] = []
    for number, column in enumerate(table.T):
        missing = column.isnan()
        places, scores = _knots(column[~missing])
        knots.append(places)
        bound = _FARTHEST * float(places[-3] - places[2]) / 3 or torch.inf
        candidates = [
            pad(line, (0, 1)) for line in (scores, (places - places[5]).clamp(-bound, bound))
        ]
        candidates.append(pad(0 * scores, (0, 1), value=1))
        earlier: list[tuple[Tensor, Tensor]] = []
        for line in candidates:
            values = kernels.broken_lines(column[:, None], places[None], line[None])
            if not line[-1]:  # the mean of those that are known
                line = pad(line[:-1], (0, 1), value=float(values[~missing].mean().nan_to_num()))
                values = values.masked_fill(missing, line[-1])
            line, values, size = (
                line - values.mean(),
                values - values.mean(),
                values.std(correction=0),
            )
            line, values = (part / size if size > 1e-150 else 0 * part for part in (line, values))
            for other_line, other in earlier:
                overlap = values @ other / (other @ other + 1e-300)
                line, values = line - overlap * other_line, values - overlap * other
            if not earlier or values.std(correction=0) > 0.1:
                earlier.append((line, values))
        heights, sources = (
            heights + [line for line, _ in earlier],
            sources + [number] * len(earlier),
        )
        columns += [values for _, values in earlier]
    return Design(
        torch.stack(columns, 1), torch.tensor(sources), torch.stack(knots), torch.stack(heights)
    )


def _knots(known: Tensor) -> tuple[Tensor, Tensor]:
    """Q values of a column, and their normal scores. Few distinct values are all kept."""
    ordered = in_order(known if len(known) else known.new_zeros(1))
    knots, last = ordered.unique_consecutive(), len(ordered) - 1
    if len(knots) <= len(_SCORES):
        knots = knots[torch.arange(len(_SCORES)) * len(knots) // len(_SCORES)]
    else:  # rounded inwards, so that the farthest value is no knot
        places = torch.special.ndtr(known.new_tensor(_SCORES)) * last - last / 2
        knots = ordered[(places.trunc() + last / 2).long().clamp(1, last - 1)]
    below, upto = (torch.searchsorted(ordered, knots, right=side) for side in (False, True))
    return knots, torch.special.ndtri((below + upto).double() / (2 * len(ordered)))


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


def one_hot(fit: Encoding, columns: Columns) -> Tensor:
    """[N, F]."""
    if not fit.widths.shape[1]:
        return columns["features"]
    numbers, marks = columns["features"], columns["categories"][:, fit.sources] == fit.codes
    return torch.cat([numbers, marks.to(numbers.dtype)], 1)
