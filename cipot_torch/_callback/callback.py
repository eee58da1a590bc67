"""When to calibrate, in each of a Trainer's hooks."""

import importlib.util
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import pytorch_lightning
import torch
from pytorch_lightning import LightningModule

from .._calibrators.base import Calibrator
from .._calibrators.cipot import CiPOT
from .._calibrators.competing import CompetingRisks
from .._inputs.options import read_choice, read_flag
from .._legacy import pickles as old_pickles
from .._report.report import Report
from .._state.fingerprints import fingerprint
from .._state.formats import FORMAT_VERSION, check_version
from .._state.module import holder_of, tie
from .._state.public_names import pickled_from
from .._state.weights import CHANGED, TiedFitHolder, withdrawn
from .._support.distributed import describe, on_all_ranks
from ..adapters import Breslow
from . import averaging, records
from .attachment import Attachment
from .batches import Step, only_competes
from .cox import attached_baseline
from .fitting import fit_for, fit_in_place
from .loaders import Source, given_sources, loop_sources, training_sources
from .logs import log_metrics
from .passes import ModelRun, holding
from .records import Record
from .scoring import report_of
from .soft_warnings import warn, warnings_never_raise
from .spawn import send_to_parent

_PICKLED = "template", "step", "conformal_set", "checkpoints", "log_metrics", "records"

if TYPE_CHECKING or importlib.util.find_spec("lightning") is None:
    _Callback = pytorch_lightning.Callback
else:
    import lightning.pytorch

    class _Callback(pytorch_lightning.Callback, lightning.pytorch.Callback):
        """Each of the two Lightning packages accepts only its own Callback class."""


@pickled_from("cipot_torch")
class CiPOTCallback(_Callback):
    """Fit a calibrator for the final weights, and for the weights of every full checkpoint.

    The module defines `predict_survival(x) -> (curves, times)`. A Cox model may define
    `predict_log_hazard(x)` in its place, and then gets `module.baseline`. After `trainer.fit`, the
    calibrator is `callback.calibrator` and `module.calibrator`. It refuses to be used while the
    module has other weights. Training itself is unchanged, bit for bit.

    Args:
        calibrator: the calibrator to fit; by default `CiPOT()`, or `CompetingRisks()` for a module
            that defines only `predict_incidence(x) -> (incidence, times)`.
        step: `fn(module, batch)`, which returns the arguments of `fit` by name. Needed unless a
            batch is `(x, event, duration)`, `(x, (event, duration))` or a mapping with those keys.
            A mapping may also hold "weight" and "entry", and for a Cox model "strata".
        conformal_set: "validation", "train+validation", or one or more loaders.
        checkpoints: False makes a single pass, after training, and leaves the checkpoints that
            are saved during training without a calibrator.
        log_metrics: True logs the numbers of the report in `trainer.test`, with one more pass, and
            gives its text and its figure to the loggers that take them.

    >>> from cipot_torch import AutoCiPOT
    >>> callbacks = [CiPOTCallback(AutoCiPOT(), checkpoints=False)]  # for `Trainer(callbacks=...)`
    """

    _by_default = False  # whether the calibrator may follow the module

    def __init__(
        self,
        calibrator: Calibrator | None = None,
        *,
        step: Step | None = None,
        conformal_set: str | Iterable[Any] = "validation",
        checkpoints: bool = True,
        log_metrics: bool = False,
    ) -> None:
        self._by_default = calibrator is None and step is None
        calibrator = CiPOT() if calibrator is None else calibrator
        if not isinstance(calibrator, Calibrator):
            raise ValueError(f"`calibrator` must be one such as `CiPOT()`, got {calibrator!r}.")
        if step is not None and not callable(step):
            raise ValueError(f"`step` must be a function of (module, batch), got {step!r}.")
        self._conformal_set: str | list[Source]
        if isinstance(conformal_set, str):
            choices = ("validation", "train+validation")
            self._conformal_set = read_choice("conformal_set", conformal_set, choices)
        else:
            self._conformal_set = given_sources(conformal_set)
        self._attachment = Attachment(calibrator)
        self._template = calibrator._blank()
        self._step = step
        self._checkpoints = read_flag("checkpoints", checkpoints)
        self._log_metrics = read_flag("log_metrics", log_metrics)
        self._records: list[Record] = []  # those of the latest checkpoint, saved or loaded
        self._warned: set[str] = set()
        self._announced: set[str] = set()  # optional keys of batches
        self._training = False

    @property
    def calibrator(self) -> Calibrator:
        """The calibrator of the module's present weights."""
        return self._attachment.calibrator

    def calibrate(
        self,
        module: LightningModule,
        dataloader: Iterable[Any],
        *,
        train_dataloader: Iterable[Any] | None = None,
    ) -> Calibrator:
        """Fit the calibrator for the module's present weights. Call it on every rank.

        Args:
            module: the LightningModule.
            dataloader: batches of subjects that the module was not trained on.
            train_dataloader: for a Cox module's baseline. Without it, a baseline for the present
                weights is kept, or else one is fitted on the Trainer's training data.

        Returns:
            The calibrator, which is also `module.calibrator`.
        """
        module, sources = _unwrapped(module), given_sources(dataloader)
        self._attachment.require_room(module)
        run, held = self._model_run(module), attached_baseline(module)
        training = None if train_dataloader is None else partial(given_sources, train_dataloader)
        if run.reader.cox and not training and held is not None and not tie(held).objection():
            run.reader.baseline = held
        fitted = fit_in_place(run, module, lambda: sources, training)
        self._attachment.attach(module)
        self._attachment.adopt(module, fitted)
        return self._attachment.calibrator

    def evaluate(
        self, module: LightningModule, dataloader: Iterable[Any], **options: Any
    ) -> Report:
        """Judge `module.calibrator` on test data. Call it on every rank.

        Args:
            module: the LightningModule.
            dataloader: batches of subjects that neither the model nor the calibrator has seen.
                Mapping batches may also hold "group" and "features".
            options: those of `cipot_torch.evaluate`.

        Returns:
            The report.
        """
        module = _unwrapped(module)
        calibrator = getattr(module, "calibrator", None)
        if not isinstance(calibrator, Calibrator):
            raise ValueError(withdrawn("the module has none"))
        run = self._reading_run(module, calibrator, ("group", "features"))
        return report_of(run, given_sources(dataloader), calibrator, options)

    @staticmethod
    def load_calibrator(
        path: str | os.PathLike[str] | IO[bytes], module: LightningModule | None = None
    ) -> Calibrator:
        """Read the calibrator in a checkpoint, with `weights_only=True`.

        Args:
            path: a full checkpoint that was saved with this callback.
            module: one that holds the checkpoint's weights. The calibrator then also becomes
                `module.calibrator`, and refuses to be used once those weights change.

        Returns:
            The calibrator.
        """
        checkpoint = records.load_file(path)
        if module is None:
            return records.restore(records.of_own_weights(checkpoint))
        module = _unwrapped(module)
        saved = records.find(records.read(checkpoint), _weights(module))
        if saved is None:
            raise ValueError(withdrawn(CHANGED))
        attachment = Attachment(records.restore(saved))
        attachment.attach(module)
        return attachment.calibrator

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        """Lightning's hook. It checks the Trainer, and attaches the calibrator to the module."""
        if sum(isinstance(other, CiPOTCallback) for other in trainer.callbacks) > 1:
            raise ValueError(
                "A Trainer takes one CiPOTCallback, since a module has one calibrator."
            )
        for kind in type(trainer.strategy).__mro__:
            if kind.__name__.startswith(("FSDP", "DeepSpeed", "ModelParallel", "XLA")):
                raise ValueError(
                    f"CiPOTCallback does not support {kind.__name__}. Train without it, then "
                    "call `CiPOTCallback().calibrate(module, dataloader)` on the whole model."
                )
        if stage == "fit":
            self._model_run(pl_module)
        elif (
            not isinstance(holder := holder_of(self.calibrator), TiedFitHolder)
            and holder.fit is not None
        ):
            # Fitted elsewhere, for weights that are unknown: neither use that fit nor destroy it.
            self._attachment.calibrator = self._template._blank()
        self._attachment.attach(pl_module)
        self._training = False
        # Weight averaging rewrites checkpoints and loaded weights, so this callback goes after it.
        others = [other for other in trainer.callbacks if other is not self]
        place = next((i for i, other in enumerate(others) if _saves(other)), len(others))
        trainer.callbacks = [*others[:place], self, *others[place:]]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        run = self._model_run(pl_module)
        run.rehearse(lambda: self._sources(trainer), self._checkpoints)
        if run.reader.cox:
            run.rehearse(lambda: training_sources(trainer), False)
        self._attachment.withdraw("training has started and not finished")
        self._records, self._warned, self._training = [], set(), True

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        # An emergency checkpoint must not wait for a pass, or for ranks that will never join it.
        self._training = False

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._training = False
        device, outcome = pl_module.device, None
        try:
            with warnings_never_raise(self._warned):
                pl_module.to(trainer.strategy.root_device)  # Lightning has moved it to the CPU
                run = self._model_run(pl_module)
                if averaging.is_averaging(trainer):
                    averaging.mend_module(run, trainer)
                outcome = fit_in_place(run, pl_module, lambda: self._sources(trainer))
            self._attachment.adopt(pl_module, outcome)
        except Exception as error:
            self._attachment.withdraw(f"calibration failed with {describe(error)}")
            warn(
                f"The trained weights are intact. {withdrawn(self._attachment.holder.reason or '')}"
            )
        finally:
            pl_module.to(device)
        send_to_parent(trainer, _receive, outcome or self._attachment.holder.reason)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        # Under weight averaging a checkpoint holds two sets of weights, and either may be loaded.
        states = [checkpoint[k] for k in ("state_dict", "current_model_state") if k in checkpoint]
        found, failures = [], []
        for state in states:
            try:
                with warnings_never_raise(self._warned):
                    if averaging.is_averaging(trainer):
                        run = self._model_run(pl_module) if self._training else None
                        averaging.mend_state(state, run, trainer)
                    if self._training and not self._checkpoints:
                        continue
                    found.append(self._record_for(trainer, pl_module, state))
                self._records = [found[-1], *self._records][:4]
            except Exception as error:
                failures.append(describe(error))
        if found:
            records.write(checkpoint, found)
        if failures and (self._training or self._attachment.holder.expected):
            warn(f"The checkpoint is saved, but without a calibrator for it. {failures[0]}")

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if records.KEY not in checkpoint:
            return
        try:
            self._records = records.read(checkpoint)
        except ValueError as error:
            warn(f"The checkpoint's weights are loaded, but not its calibrator. {error}")
            return
        saved = records.find(self._records, _weights(pl_module))
        if saved is not None:
            self._attachment.adopt(pl_module, saved)

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        objection = self._attachment.holder.objection()
        if objection:
            warn(withdrawn(objection))

    on_predict_start = on_test_start

    def on_test_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._log_metrics:
            return
        objection = self._attachment.holder.objection()
        calibrator = None if objection else self.calibrator
        if objection:
            warn(
                "`calibrated/*` is not logged, as when `test_step` changes weights or buffers. "
                + withdrawn(objection)
            )
        sources = loop_sources(trainer.test_loop, trainer.limit_test_batches)
        run = self._reading_run(pl_module, self.calibrator)
        if objection and run.reader.cox:
            return  # without a baseline there are no raw curves either
        log_metrics(pl_module, run, sources, calibrator)

    def __getstate__(self) -> dict[str, Any]:
        """Public objects and plain values under a format version."""
        attributes = dict(vars(self))
        pickled = {name: attributes.pop(f"_{name}") for name in _PICKLED}
        for name in ("_attachment", "_warned", "_announced", "_training"):
            del attributes[name]
        if not isinstance(self._conformal_set, str):
            pickled["conformal_set"] = [tuple(source) for source in self._conformal_set]
        pickled |= {"calibrator": self.calibrator, "attributes": attributes}
        return {"format_version": FORMAT_VERSION, **pickled}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = old_pickles.upgrade_callback(pickled)
        check_version(pickled)
        vars(self).update(pickled["attributes"], **{f"_{name}": pickled[name] for name in _PICKLED})
        if not isinstance(self._conformal_set, str):
            self._conformal_set = [Source(*source) for source in self._conformal_set]
        self._attachment = Attachment(pickled["calibrator"])
        self._warned = set()
        self._announced = set()
        self._training = False

    def _model_run(self, module: Any) -> ModelRun:
        template = self._suited(self._template, module)
        return ModelRun(module, self._step, template, "validate", self._announced)

    def _suited(self, calibrator: Calibrator, module: Any) -> Calibrator:
        by_cause = self._by_default and only_competes(module)
        return (
            CompetingRisks()
            if by_cause and not isinstance(calibrator, CompetingRisks)
            else calibrator
        )

    def _sources(self, trainer: Any) -> list[Source]:
        if not isinstance(self._conformal_set, str):
            return self._conformal_set
        sources = loop_sources(trainer.fit_loop.epoch_loop.val_loop, trainer.limit_val_batches)
        if not sources:
            raise ValueError(
                "CiPOTCallback needs validation data, and the Trainer has none or "
                "`limit_val_batches` is 0. Pass `val_dataloaders` to `fit`, or a loader as "
                "`CiPOTCallback(conformal_set=...)`."
            )
        if self._conformal_set == "train+validation":
            sources = [*loop_sources(trainer.fit_loop, trainer.limit_train_batches), *sources]
        return sources

    def _reading_run(
        self, module: Any, calibrator: Calibrator, keywords: Sequence[str] = ()
    ) -> ModelRun:
        template = self._suited(calibrator, module)
        run = ModelRun(module, self._step, template, "test", self._announced, keywords)
        run.reader.baseline = attached_baseline(module) or Breslow()
        return run

    def _record_for(self, trainer: Any, module: Any, state: Mapping[str, Any]) -> Record:
        known = [*records.present(self.calibrator), *self._records]
        if not self._training:
            saved = records.find(known, fingerprint(state, roundings=False))
            if saved is None:
                raise ValueError(withdrawn(self._attachment.holder.reason or CHANGED))
            return saved
        run = self._model_run(module)
        state = run.rank_zero_state(state)
        weights = fingerprint(state)
        saved = next((saved for saved in known if saved["weights"] == weights), None)
        if all(on_all_ranks(lambda: saved is not None, run.shared)) and saved is not None:
            return saved
        with holding(module, state):
            return fit_for(weights, run, module, lambda: self._sources(trainer))


def _unwrapped(module: Any) -> Any:
    module = getattr(module, "_orig_mod", module)  # under torch.compile
    if not (isinstance(module, torch.nn.Module) and hasattr(module, "_trainer")):
        raise ValueError(
            f"`module` must be a LightningModule, got {type(module).__name__}. For other models "
            "use a calibrator's own `fit`."
        )
    return module


def _weights(module: Any) -> dict[str, list[int]]:
    return fingerprint(module.state_dict(), roundings=False)


def _saves(callback: Any) -> bool:
    return any(kind.__name__ == "Checkpoint" for kind in type(callback).__mro__)


def _receive(trainer: Any, outcome: Record | str) -> None:
    """In the parent of spawned ranks, which gets the trained weights just after this."""
    module = trainer.lightning_module
    callback = next((c for c in trainer.callbacks if isinstance(c, CiPOTCallback)), CiPOTCallback())
    callback._attachment.attach(module)
    if isinstance(outcome, str):
        callback._attachment.withdraw(outcome)
        warn(withdrawn(outcome))
    else:
        callback._attachment.adopt(module, outcome)
