"""Find a Trainer's data, and read each subject once without disturbing training."""

import copy
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils import data

from .._support.warnings import MISTAKE
from .soft_warnings import warn

_MOST_EPOCHS = 40


class Source(NamedTuple):
    loader: Iterable[Any]
    position: int = 0  # Lightning's `dataloader_idx`
    limit: int | float = 1.0  # as in `Trainer(limit_val_batches=...)`

    @property
    def sharded(self) -> bool:
        """Whether the ranks are known to read different subjects."""
        sampler = _sampler(self.loader)
        return isinstance(sampler, data.DistributedSampler) and sampler.num_replicas > 1

    @property
    def in_order(self) -> bool:
        """Whether a pass gives the subjects in the order of their data set."""
        sampler = _sampler(self.loader)
        custom = type(getattr(self.loader, "batch_sampler", None)) not in (
            type(None),
            data.BatchSampler,
        )
        return not custom and (sampler is None or type(sampler) is data.SequentialSampler)

    @contextmanager
    def batches(self) -> Iterator[tuple[Iterator[Any], int | None]]:
        """The batches, and their number if it is known."""
        with _preserved(self.loader):
            loader = _each_subject_once(self.loader)
            count, stop = _length(loader), None
            if isinstance(self.limit, int):
                stop = self.limit
            elif self.limit < 1:
                stop = int((_length(self.loader) or 0) * self.limit)
            yield islice(loader, stop), count if stop is None else min(stop, count or stop)


def given_sources(loaders: Any, limit: int | float = 1.0) -> list[Source]:
    """One loader, several, or a CombinedLoader. Any other list is a list of batches."""
    members = getattr(loaders, "flattened", None)
    if members is None:
        members = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
        several = isinstance(members, list | tuple) and all(
            isinstance(member, data.DataLoader | data.IterableDataset) for member in members
        )
        members = members if several else [loaders]
    for member in members:
        if not isinstance(member, Iterable) or isinstance(member, str | torch.Tensor):
            raise ValueError(
                f"Expected a DataLoader or another iterable of batches, got "
                f"{type(member).__name__}. Wrap a data set in a DataLoader."
            )
    return [Source(member, position, limit) for position, member in enumerate(members)]


def loop_sources(loop: Any, limit: int | float) -> list[Source]:
    """The loaders of one of a Trainer's loops, whether or not the loop has opened them."""
    if limit == 0:
        return []
    if loop._combined_loader is not None:
        return given_sources(loop._combined_loader, limit)
    if loop._data_source.instance is None or not loop._data_source.is_defined():
        return []
    loaders = loop._data_source.dataloader()
    return [] if loaders is None else given_sources(loaders, limit)


def training_sources(trainer: Any) -> list[Source]:
    """All training subjects. The batch limit applies only to a stream of unknown length."""
    sources = loop_sources(trainer.fit_loop, trainer.limit_train_batches) if trainer else []
    if not sources:
        raise ValueError(
            "A baseline hazard is fitted on the training data, and the module's Trainer has none. "
            "Call `callback.calibrate(module, dataloader, train_dataloader=...)`."
        )
    return [s if _length(s.loader) is None else s._replace(limit=1.0) for s in sources]


def _length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def _sampler(loader: Any) -> Any:
    """What chooses the rows of a map-style DataLoader, if it can be told."""
    if not isinstance(loader, data.DataLoader) or isinstance(loader.dataset, data.IterableDataset):
        return None
    if loader.batch_sampler is None:
        return loader.sampler
    return getattr(loader.batch_sampler, "sampler", None)


def _each_subject_once(loader: Any) -> Any:
    """A copy of a DataLoader with its own workers, that neither drops nor repeats rows."""
    if not isinstance(loader, data.DataLoader):
        return loader
    changes: dict[str, Any] = {"_iterator": None, "persistent_workers": False, "drop_last": False}
    sampler, batches = _sampler(loader), loader.batch_sampler
    rows = None if sampler is None else _rows(sampler, loader.dataset)
    if rows is not None and batches is None:
        changes["sampler"] = rows
    elif rows is not None:
        changes["batch_sampler"] = copy.copy(batches)
        vars(changes["batch_sampler"]).update(sampler=rows, drop_last=False)
    batches = changes.get("batch_sampler", batches)
    if (
        batches is not None
        and type(batches) is not data.BatchSampler
        and hasattr(batches, "__len__")
    ):
        rows = _drawn_from(lambda: chain.from_iterable(batches), loader.dataset)
        if rows is not None:
            changes["batch_sampler"] = data.BatchSampler(rows, len(next(iter(batches))), False)
    loader = copy.copy(loader)
    vars(loader).update(changes)
    return loader


def _rows(sampler: Any, dataset: Any) -> Any:
    """The rows that a sampler draws from. None if it already gives each once."""
    if isinstance(sampler, data.DistributedSampler):
        inner = getattr(sampler.dataset, "_sampler", None)  # Lightning wraps other samplers
        rows = range(len(sampler.dataset)) if inner is None else _rows(inner, dataset)  # type: ignore[arg-type]
        rows = sorted(inner) if rows is None and inner is not None else rows
        rows = _shuffled(rows) if sampler.shuffle else rows
        return rows[sampler.rank :: sampler.num_replicas]
    if type(sampler) is data.SequentialSampler:
        return range(len(sampler))
    if type(sampler) is data.RandomSampler:
        return _shuffled(range(len(sampler.data_source)))
    if type(sampler) is data.SubsetRandomSampler:
        return _shuffled(sampler.indices)
    if type(sampler).__iter__ is data.WeightedRandomSampler.__iter__:
        return _shuffled(sampler.weights.nonzero()[:, 0])
    return _drawn_from(lambda: sampler, dataset)


def _drawn_from(draw: Callable[[], Iterable[Any]], dataset: Any) -> Any:
    """The rows of a sampler that is not understood, from what it draws in several epochs."""
    size = _length(dataset)
    if not size:
        return None

    def epoch() -> np.ndarray:
        return np.array(list(islice(draw(), 10 * size)))

    try:
        first = epoch()
    except ValueError:  # uneven lists
        return None
    if first.ndim != 1 or first.dtype.kind not in "iu":
        return None  # keys of the data set's own
    seen = np.unique(first)
    if len(seen) == len(first) and np.array_equal(seen, np.unique(epoch())):
        return None
    for _ in range(_MOST_EPOCHS):
        if len(seen) < size:
            seen = np.union1d(seen, epoch())
    if len(seen) < size:
        warn(
            f"{MISTAKE} a loader's sampler repeats or skips subjects, and drew {len(seen):,} of "
            f"the data set's {size:,} in {_MOST_EPOCHS} epochs. Those count once each, which is "
            "biased if it can draw others. Pass a plain loader as `conformal_set`."
        )
    return _shuffled(seen)


def _shuffled(rows: Any) -> list[Any]:
    # The same on every rank, and a fair sample under a batch limit even if the data are sorted.
    return np.random.default_rng(0).permutation(np.asarray(rows)).tolist()


@contextmanager
def _preserved(loader: Any) -> Iterator[None]:
    """Put back the positions and private random generators that iterating a loader moves."""
    dataset, sampler = getattr(loader, "dataset", None), _sampler(loader)
    wrapped = getattr(getattr(sampler, "dataset", None), "_sampler", None)
    parts = [loader, dataset, sampler, wrapped, getattr(loader, "batch_sampler", None)]
    with ExitStack() as undo:
        for part in parts:
            attributes = getattr(part, "__dict__", {})
            if part is not dataset or isinstance(part, data.IterableDataset):
                undo.callback(attributes.update, dict(attributes))
            for value in attributes.values():
                if isinstance(value, torch.Generator | np.random.RandomState):
                    undo.callback(value.set_state, value.get_state())  # type: ignore[arg-type]
                elif isinstance(value, np.random.Generator):
                    undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
                elif type(value) is random.Random:
                    undo.callback(value.setstate, value.getstate())
        yield
