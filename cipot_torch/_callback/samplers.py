"""Read each subject of a DataLoader once, whatever its sampler would drop or repeat."""

import copy
from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import Any

import numpy as np
from torch.utils import data

from .._support.torch_internals import LOADER_ITERATOR
from .._support.warnings import Mistake
from .lightning_internals import wrapped_sampler
from .soft_warnings import warn

_MOST_EPOCHS = 40  # for which a sampler that is not understood is watched
_MOST_DRAWS_PER_ROW = 10  # in one such epoch, since a sampler may be endless


def length_of(value: Any) -> int | None:
    try:
        return len(value)
    except (TypeError, NotImplementedError):
        return None


def sampler_of(loader: Any) -> Any:
    """What chooses the rows of a map-style DataLoader, if it can be told, or else None."""
    if not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return None
    if loader.batch_sampler is None:
        return loader.sampler
    return getattr(loader.batch_sampler, "sampler", None)


def each_subject_once(loader: Any) -> Any:
    """A copy of a DataLoader with its own workers, that neither drops nor repeats rows."""
    if not isinstance(loader, data.DataLoader):
        return loader
    sampler = sampler_of(loader)
    rows = None if sampler is None else _distinct_rows(sampler, loader.dataset)
    changes: dict[str, Any] = {
        LOADER_ITERATOR: None,
        "persistent_workers": False,
        "drop_last": False,
    }
    if loader.batch_sampler is not None:
        changes["batch_sampler"] = _batches_of(rows, loader.batch_sampler, loader.dataset)
    elif rows is not None:
        changes["sampler"] = rows
    twin = copy.copy(loader)
    vars(twin).update(changes)  # a DataLoader refuses to have these attributes set
    return twin


def _batches_of(rows: Any, batch_sampler: Any, dataset: Any) -> Any:
    """A batch sampler that gives each row once. `rows`, unless None, replace its sampler."""
    if rows is not None:
        batch_sampler = copy.copy(batch_sampler)
        vars(batch_sampler).update(sampler=rows, drop_last=False)
    if type(batch_sampler) is data.BatchSampler or not hasattr(batch_sampler, "__len__"):
        return batch_sampler
    # A batch sampler of the user's own may drop or repeat rows by itself.
    drawn_rows = _drawn_rows(lambda: chain.from_iterable(batch_sampler), dataset)
    if drawn_rows is None:
        return batch_sampler
    batch_size = len(next(iter(batch_sampler)))
    return data.BatchSampler(drawn_rows, batch_size, drop_last=False)


def _distinct_rows(sampler: Any, dataset: Any) -> Any:
    """The rows that a sampler draws from. None if it already gives each once."""
    if isinstance(sampler, data.DistributedSampler):
        return _rows_of_rank(sampler, dataset)
    if type(sampler) is data.SequentialSampler:
        return range(len(sampler))
    if type(sampler) is data.RandomSampler:
        return _shuffled(range(len(sampler.data_source)))
    if type(sampler) is data.SubsetRandomSampler:
        return _shuffled(sampler.indices)
    if type(sampler).__iter__ is data.WeightedRandomSampler.__iter__:
        return _shuffled(sampler.weights.nonzero()[:, 0])
    return _drawn_rows(lambda: sampler, dataset)


def _rows_of_rank(sampler: Any, dataset: Any) -> Any:
    """This rank's share, without the repeats by which a DistributedSampler evens the shares."""
    inner = wrapped_sampler(sampler)
    rows = range(len(sampler.dataset)) if inner is None else _distinct_rows(inner, dataset)
    if rows is None:
        rows = sorted(inner)
    if sampler.shuffle:
        rows = _shuffled(rows)
    return rows[sampler.rank :: sampler.num_replicas]


def _drawn_rows(draw: Callable[[], Iterable[Any]], dataset: Any) -> list[Any] | None:
    """The rows of a sampler that is not understood, from what it draws in several epochs.

    None if it gives the same rows once in each epoch, or if what it gives are not row numbers.
    """
    size = length_of(dataset)
    if not size:
        return None

    def draw_epoch() -> np.ndarray:
        return np.array(list(islice(draw(), _MOST_DRAWS_PER_ROW * size)))

    try:
        first_epoch = draw_epoch()
    except ValueError:  # uneven lists
        return None
    if first_epoch.ndim != 1 or first_epoch.dtype.kind not in "iu":
        return None  # keys of the data set's own
    seen = np.unique(first_epoch)
    has_repeats = len(seen) < len(first_epoch)
    if not has_repeats and np.array_equal(seen, np.unique(draw_epoch())):
        return None
    for _ in range(_MOST_EPOCHS):
        if len(seen) >= size:
            break
        seen = np.union1d(seen, draw_epoch())
    if len(seen) < size:
        text = (
            f"a loader's sampler repeats or skips subjects, and drew {len(seen):,} of "
            f"the data set's {size:,} in {_MOST_EPOCHS} epochs. Those count once each, which is "
            "biased if it can draw others. Pass a plain loader as `conformal_set`."
        )
        warn(str(Mistake("uneven sampler", text)))
    return _shuffled(seen)


def _shuffled(rows: Any) -> list[Any]:
    # The same on every rank, and a fair sample under a batch limit even if the data are sorted.
    return np.random.default_rng(0).permutation(np.asarray(rows)).tolist()
