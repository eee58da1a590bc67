"""Read named groups of subjects: from labels, from several columns of labels, or from masks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arrays import ArrayLike, is_frame, to_column
from .checks import Checks
from .labels import distinct_labels, plain_label
from .options import MOST_GROUPS
from .subjects import require_subjects

Group = ArrayLike | Mapping[Any, ArrayLike]
_MOST_FRACTIONS = 20  # a column with more distinct fractions than this is a measurement


class TitledGroups(NamedTuple):
    """Groups under names that say whom they hold."""

    rows: dict[Any, Tensor]
    keys: dict[str, Any]  # the user's own name, as in {"sex = 1": "sex"}, where it says less


class _Column(NamedTuple):
    title: Any
    rows: dict[Any, Tensor]  # of each of its labels

    @property
    def is_mask(self) -> bool:
        return self.rows.keys() <= {0, 1}

    @property
    def is_boolean(self) -> bool:
        return all(isinstance(label, bool) for label in self.rows)

    def name_of(self, label: Any) -> str:
        return f"{self.title} = {label if isinstance(label, bool) else plain_label(label)}"


def has_columns(group: Any) -> bool:
    """Whether it is a mapping, or a frame of several columns. A lone column is plain labels."""
    return isinstance(group, Mapping) or (is_frame(group) and len(group.columns) > 1)


def read_groups(group: Group, like: Tensor) -> dict[Any, Tensor]:
    """The rows of each group, on the device of `like`.

    Plain labels name their groups. Each column of a frame or a mapping gives groups such as
    "sex = F". But in a mapping, booleans or 0/1 are a mask: one group, which its key names.
    """
    return _read(group, like, Checks(), with_zeros=False).rows


def read_titled_groups(
    group: Group, like: Tensor, among: Tensor | slice, checks: Checks
) -> TitledGroups:
    """The same for a reader, to whom "sex" would not say which sex.

    In a mapping, 0/1 numbers give both "sex = 0" and "sex = 1", unless the masks share out the
    subjects among them. Rows are places `among` those that count, and empty groups are left out.
    """
    groups = _read(group, like, checks, with_zeros=True)
    if not isinstance(among, Tensor):
        return groups
    place_of_row = among.new_full((len(like),), -1)
    place_of_row[among] = torch.arange(len(among), device=among.device)
    kept = {}
    for name, rows in groups.rows.items():
        places = place_of_row[rows]
        if places.max() >= 0:
            kept[name] = places[places >= 0]
    return TitledGroups(kept, {name: key for name, key in groups.keys.items() if name in kept})


def _read(group: Any, like: Tensor, checks: Checks, with_zeros: bool) -> TitledGroups:
    checks.compare_order("group", group)
    if not has_columns(group):
        return TitledGroups(_rows_by_label("group", group, like), {})
    columns = [_read_column(title, group[title], like, checks) for title in _titles(group)]
    is_mapping = isinstance(group, Mapping)
    masks = [column for column in columns if is_mapping and column.is_mask]
    for mask in masks:
        require_subjects(len(mask.rows.get(1, ())), f"`group[{mask.title!r}]`")
    with_zeros = with_zeros and not _is_partition([mask.rows[1] for mask in masks], len(like))

    named_rows: list[tuple[Any, Tensor]] = []
    keys = {}
    for column in columns:
        by_label = {column.name_of(label): rows for label, rows in column.rows.items()}
        if not (is_mapping and column.is_mask):
            named_rows += by_label.items()
        elif with_zeros and not column.is_boolean and by_label.keys().isdisjoint(group):
            named_rows += by_label.items()
            keys[column.name_of(1)] = column.title
        else:
            named_rows.append((column.title, column.rows[1]))
    _require_distinct([name for name, _ in named_rows])
    return TitledGroups(dict(named_rows), keys)


def _titles(table: Any) -> list[Any]:
    if isinstance(table, Mapping):
        return list(table)
    titles = list(table.column_names if hasattr(type(table), "column_names") else table.columns)
    _require_distinct(titles)
    return titles


def _require_distinct(names: list[Any]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ValueError(f"`group` has the name {name!r} twice. Rename one of its columns.")
        seen.add(name)


def _read_column(title: Any, values: Any, like: Tensor, checks: Checks) -> _Column:
    name = f"group[{title!r}]"
    checks.compare_order(name, values)
    rows = _rows_by_label(name, values, like)
    fractions = [label for label in rows if isinstance(label, float) and label % 1]
    if len(fractions) > _MOST_FRACTIONS:
        raise ValueError(
            f"`{name}` must hold labels or a mask, got {len(rows):,} different numbers such as "
            f"{fractions[0]:.4g}. Cut them into bands, or compare them with a threshold."
        )
    # A pandas categorical has an order of its own, such as "under 50" before "50 to 64".
    categories = getattr(getattr(values, "dtype", None), "categories", ())
    in_order = {label: rows[label] for label in list(categories) if label in rows}
    return _Column(title, in_order if len(in_order) == len(rows) else rows)


def _rows_by_label(name: str, values: Any, like: Tensor) -> dict[Any, Tensor]:
    labels, slots = distinct_labels(name, values)
    slots = to_column(name, slots, len(like)).to(like.device)
    if len(labels) > MOST_GROUPS:
        raise ValueError(f"`{name}` may have {MOST_GROUPS:,} labels at most, got {len(labels):,}.")
    rows_by_group = slots.argsort(stable=True)
    sizes = slots.bincount().tolist()
    return dict(zip(labels, rows_by_group.split(sizes)))


def _is_partition(groups: list[Tensor], count: int) -> bool:
    """Whether each of `count` rows is in exactly one of the `groups`."""
    return sum(map(len, groups)) == count and bool((torch.cat(groups).bincount() == 1).all())
