"""Find a Trainer's data, and read it without disturbing training."""

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils import data

from .lightning_internals import Loop, loaders_of, wrapped_sampler
from .samplers import each_subject_once, length_of, sampler_of

_ALL_BATCHES = 1.0  # as a limit: an int is a number of batches, and a float is a share of them


class Source(NamedTuple):
    """A loader, and how the Trainer would read it."""

    loader: Iterable[Any]
    position: int = 0  # Lightning's `dataloader_idx`
    limit: int | float = _ALL_BATCHES  # as in `Trainer(limit_val_batches=...)`

    @property
    def is_sharded(self) -> bool:
        """Whether the ranks are known to read different subjects."""
        sampler = sampler_of(self.loader)
        return isinstance(sampler, data.DistributedSampler) and sampler.num_replicas > 1

    @property
    def is_in_order(self) -> bool:
        """Whether a pass gives the subjects in the order of their data set."""
        batch_sampler = getattr(self.loader, "batch_sampler", None)
        if batch_sampler is not None and type(batch_sampler) is not data.BatchSampler:
            return False
        sampler = sampler_of(self.loader)
        return sampler is None or type(sampler) is data.SequentialSampler

    @contextmanager
    def batches(self) -> Iterator[tuple[Iterator[Any], int | None]]:
        """The batches, and their number if it is known."""
        with _preserved(self.loader):
            loader = each_subject_once(self.loader)
            count = length_of(loader)
            most = self._most_batches()
            if most is not None:
                count = min(count, most) if count else most
            yield islice(loader, most), count

    def _most_batches(self) -> int | None:
        if isinstance(self.limit, int):
            return self.limit
        if self.limit < _ALL_BATCHES:
            return int((length_of(self.loader) or 0) * self.limit)
        return None


# Sources are found within a pass, since a `val_dataloader` hook may draw random numbers or raise.
FindSources = Callable[[], list[Source]]


def given_sources(loaders: Any, limit: int | float = _ALL_BATCHES) -> list[Source]:
    """One loader, several, or a CombinedLoader. Any other list is a list of batches."""
    members = _members(loaders)
    for member in members:
        if not isinstance(member, Iterable) or isinstance(member, str | torch.Tensor):
            raise ValueError(
                f"Expected a DataLoader or another iterable of batches, got "
                f"{type(member).__name__}. Wrap a data set in a DataLoader."
            )
    return [Source(member, position, limit) for position, member in enumerate(members)]


def conformal_sources(trainer: Any, conformal_set: str | list[Source]) -> list[Source]:
    """The data that the callback's option `conformal_set` stands for."""
    if not isinstance(conformal_set, str):
        return conformal_set
    validation = _loop_sources(trainer, "validate", trainer.limit_val_batches)
    if not validation:
        raise ValueError(
            "CiPOTCallback needs validation data, and the Trainer has none or "
            "`limit_val_batches` is 0. Pass `val_dataloaders` to `fit`, or a loader as "
            "`CiPOTCallback(conformal_set=...)`."
        )
    if conformal_set == "train+validation":
        return [*_loop_sources(trainer, "train", trainer.limit_train_batches), *validation]
    return validation


def training_sources(trainer: Any) -> list[Source]:
    """All training subjects. The batch limit applies only to a stream of unknown length."""
    sources = _loop_sources(trainer, "train", trainer.limit_train_batches) if trainer else []
    if not sources:
        raise ValueError(
            "A baseline hazard is fitted on the training data, and the module's Trainer has none. "
            "Call `callback.calibrate(module, dataloader, train_dataloader=...)`."
        )
    return [
        source if length_of(source.loader) is None else source._replace(limit=_ALL_BATCHES)
        for source in sources
    ]


def tested_sources(trainer: Any) -> list[Source]:
    """The data of `trainer.test`."""
    return _loop_sources(trainer, "test", trainer.limit_test_batches)


def _loop_sources(trainer: Any, loop: Loop, limit: int | float) -> list[Source]:
    if limit == 0:
        return []
    loaders = loaders_of(trainer, loop)
    return [] if loaders is None else given_sources(loaders, limit)


def _members(loaders: Any) -> list[Any]:
    """The single loaders in what the user gave."""
    combined = getattr(loaders, "flattened", None)
    if combined is not None:
        return combined
    items = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    are_loaders = isinstance(items, list | tuple) and all(
        isinstance(item, data.DataLoader | data.IterableDataset) for item in items
    )
    return list(items) if are_loaders else [loaders]


@contextmanager
def _preserved(loader: Any) -> Iterator[None]:
    """Put back the positions and private random generators that iterating a loader moves."""
    dataset = getattr(loader, "dataset", None)
    sampler = sampler_of(loader)
    batch_sampler = getattr(loader, "batch_sampler", None)
    with ExitStack() as undo:
        for part in (loader, dataset, sampler, wrapped_sampler(sampler), batch_sampler):
            attributes = getattr(part, "__dict__", {})
            # A map-style data set has no position, and keeps whatever it caches.
            if part is not dataset or isinstance(part, data.IterableDataset):
                undo.callback(attributes.update, dict(attributes))
            for value in attributes.values():
                _rewind_later(value, undo)
        yield


def _rewind_later(value: Any, undo: ExitStack) -> None:
    """If `value` is a random generator, have `undo` put back the state that it has now."""
    if isinstance(value, torch.Generator | np.random.RandomState):
        undo.callback(value.set_state, value.get_state())  # type: ignore[arg-type]
    elif isinstance(value, np.random.Generator):
        undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif type(value) is random.Random:
        undo.callback(value.setstate, value.getstate())
