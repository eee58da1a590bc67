"""Passes of a model over data, which leave it, its Trainer and the random state as they were."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor, nn
from tqdm.auto import tqdm

from .._calibrators.base import Calibrator
from .._calibrators.competing import CompetingRisks
from .._calibrators.conformal_set import ConformalSet
from .._inputs.arrays import to_tensor
from .._inputs.checks import Checks
from .._inputs.subjects import read_outcomes, read_values
from .._state.fingerprints import fingerprint, plain_name
from .._state.holder import NotFittedError
from .._support.distributed import on_all_ranks, several_processes
from .._support.warnings import warn
from .batches import BatchReader, ModelError, Step
from .loaders import Source
from .stages import Stage, in_stage

T = TypeVar("T")
SECONDS_BEFORE_PROGRESS_BAR = 2.0


class ModelRun:
    """Runs a module over sources. With several processes, every rank must make the same calls."""

    def __init__(
        self,
        module: Any,
        step: Step | None,
        template: Calibrator,
        stage: Stage,
        announced: set[str],
        keywords: Sequence[str] = (),
    ) -> None:
        self._module, self._step, self._template = module, step, template
        self._stage = stage
        names = [*template._arguments, *keywords]
        competing = isinstance(template, CompetingRisks)
        self.reader = BatchReader(module, step, names, competing, announced)
        trainer = module._trainer
        self.shared = several_processes() and trainer is not None and trainer.world_size > 1
        self._quiet = trainer is not None and not (
            trainer.is_global_zero and getattr(trainer.progress_bar_callback, "is_enabled", False)
        )

    def fit(self, sources: Callable[[], list[Source]]) -> Calibrator:
        """A new calibrator, fitted on every subject of every rank."""

        def gather(batches: Iterator[dict[str, Any]]) -> tuple[ConformalSet, Tensor]:
            subjects = ConformalSet()
            for arguments in batches:
                subjects.append(self._template._score(**arguments))
            columns = subjects.columns()
            marks = [columns[name] for name in ("low", "high", "duration") if subjects.count]
            return subjects, torch.column_stack(marks) if marks else torch.empty(0, 3, device="cpu")

        calibrator = self._template._blank()
        calibrator._fit_on(self.collect(sources, gather), self._module.device)
        return calibrator

    def collect(
        self,
        sources: Callable[[], list[Source]],
        reduce: Callable[[Iterator[dict[str, Any]]], tuple[T, Tensor]],
    ) -> list[T]:
        """What `reduce` makes of each source on each rank, without the ranks that repeat another.

        `reduce` also returns a table with a row for each subject, by which repeats are known.
        """

        def run() -> list[tuple[bool, T, Tensor]]:
            with self._undisturbed():
                return [(source.sharded, *self._reduce(source, reduce)) for source in sources()]

        results: list[T] = []
        seen: list[tuple[int, Tensor]] = []
        for shards in on_all_ranks(run, self.shared):
            for position, (sharded, result, table) in enumerate(shards):
                if self.shared and not sharded:
                    table = table.sort(0).values
                    if any(p == position and _same(table, other) for p, other in seen):
                        continue
                    seen.append((position, table))
                results.append(result)
        return results

    def rehearse(self, sources: Callable[[], list[Source]], all_outcomes: bool) -> None:
        """Raise now what would stop the calibration after training."""

        def run() -> int:
            with self._undisturbed():
                return sum(self._rehearse(source, all_outcomes) for source in sources())

        if not sum(on_all_ranks(run, self.shared)):
            raise ValueError("CiPOTCallback got no batch from its validation or conformal data.")

    def rank_zero_state(self, state: Mapping[str, Any]) -> Mapping[str, Any]:
        """`state` as rank 0 has it. BatchNorm statistics, for one, differ between ranks."""
        if not self.shared:
            return state
        first, *others = on_all_ranks(lambda: fingerprint(state, roundings=False), True)
        differing = {name for name in first if any(o.get(name) != first[name] for o in others)}

        def entries() -> dict[str, Any]:
            return {
                name: value.cpu() if isinstance(value, Tensor) else value
                for name, value in state.items()
                if self._module.global_rank == 0 and plain_name(name) in differing
            }

        return {**state, **on_all_ranks(entries, True)[0]}

    def _reduce(self, source: Source, reduce: Callable[[Iterator[dict[str, Any]]], T]) -> T:
        with self._batches(source) as batches:
            return reduce(self.reader.arguments(batch, source.position) for batch in batches)

    def _rehearse(self, source: Source, all_outcomes: bool) -> int:
        if isinstance(source.loader, Iterator) and not hasattr(source.loader, "__len__"):
            raise ValueError(
                "CiPOTCallback reads its data more than once, got an iterator that can be read "
                "once. Pass a DataLoader, or a list of batches."
            )
        count = 0
        with self._batches(source) as batches:
            for count, batch in enumerate(batches, 1):
                if count == 1:
                    self._try_model(copy.deepcopy(batch), source.position)
                if self._step is None:
                    checks = Checks(self._template.validate)
                    read_outcomes(**self.reader.outcomes(batch, source.position), checks=checks)
                    checks.run()
                if self._step is not None or not all_outcomes:
                    break
        return count

    def _try_model(self, batch: Any, position: int) -> None:
        if any(map(nn.parameter.is_lazy, self._module.parameters())):
            return  # running it would draw its initial weights
        try:
            given = self.reader.arguments(batch, position)
            if "log_hz" in given and self.reader.cox:
                read_values("log_hz", given["log_hz"], Checks(), to_tensor("event", given["event"]))
            else:
                self._template._score(**given)
        except NotFittedError:
            pass  # a part such as `Breslow` is fitted during training
        except ModelError as error:
            if not isinstance(error.__cause__, NotFittedError):
                warn(f"Before training, {error}. Calibration will fail unless that works later.")

    @contextmanager
    def _batches(self, source: Source) -> Iterator[Any]:
        with (
            source.batches() as (batches, count),
            tqdm(
                batches,
                "Calibrating",
                count,
                leave=False,
                delay=SECONDS_BEFORE_PROGRESS_BAR,
                disable=self._quiet,
            ) as bar,
        ):
            yield bar

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        with ExitStack() as undo, torch.no_grad(), in_stage(self._module._trainer, self._stage):
            random_state = isolate_rng(include_cuda=self._module.device.type == "cuda")
            random_state.__enter__()
            undo.callback(random_state.__exit__, None, None, None)  # after a failure too
            if self._module.device.type == "mps":
                undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            for part in self._module.modules():
                undo.callback(setattr, part, "training", part.training)
            undo.callback(setattr, self._module, "_current_fx_name", self._module._current_fx_name)
            self._module.eval()
            yield


@contextmanager
def holding(module: nn.Module, state: Mapping[str, Any]) -> Iterator[None]:
    """Give `module` the weights in `state` for a while."""
    own = module.state_dict()
    state = _with_masks(state, own)
    if fingerprint(own, roundings=False) == fingerprint(state, roundings=False):
        yield
        return
    # `state` may share memory with the module, so both are copied before either is loaded.
    own, state = copy.deepcopy(own), copy.deepcopy(state)
    try:
        module.load_state_dict(state)
        yield
    finally:
        module.load_state_dict(own)


def _with_masks(state: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """`ModelPruning` saves a pruned `weight`, which the model has as an original and a mask."""
    state = dict(state)
    for name in [name for name in state if name not in own and f"{name}_mask" in own]:
        state[f"{name}_orig"], state[f"{name}_mask"] = state.pop(name), own[f"{name}_mask"]
    return state


def _same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, rtol=0, atol=1e-5)
