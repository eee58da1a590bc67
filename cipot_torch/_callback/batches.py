"""Turn one batch into the arguments of a calibrator's `update`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.arrays import to_tensor
from .._support.distributed import describe
from ..adapters import Breslow
from .cox import is_cox, require_room_for_baseline
from .optional_keys import announce

Step = Callable[[Any, Any], Mapping[str, Any]]
_REQUIRED = ("curves", "times", "event", "duration")


class ModelError(RuntimeError):
    """The module's own prediction raised."""


class BatchReader:
    """Treats batches as a validation step would, but keeps outcomes at their full precision."""

    def __init__(
        self,
        module: Any,
        step: Step | None,
        keywords: Sequence[str],
        competing: bool,
        announced: set[str],
    ) -> None:
        self._announced = announced  # the optional keys that the user has been told of
        self.cox = step is None and not competing and is_cox(module)
        self._name = "predict_incidence" if competing else "predict_survival"
        self.baseline: Breslow | None = None  # without it, a Cox module gives "log_hz"
        if not (step or self.cox or callable(getattr(module, self._name, None))):
            raise ValueError(
                f"CiPOTCallback needs {type(module).__name__} to define "
                "`predict_survival(x) -> (curves, times)`, for a Cox model "
                "`predict_log_hazard(x)`, or for `CompetingRisks` `predict_incidence(x)`. Define "
                "the one that fits the calibrator, or pass `step=`."
            )
        if self.cox:
            require_room_for_baseline(module)
        self._module, self._step, self._keywords = (
            module,
            step,
            [*keywords, "weight", "entry", *["strata"] * self.cox],
        )
        self._precision = module._trainer and module._trainer.precision_plugin
        # Only "bf16-true" and "16-true" round the batch.
        self._half = self._convert(torch.zeros((), dtype=torch.float32)).dtype
        self._rounds = self._half.itemsize < 4

    def arguments(self, batch: Any, position: int) -> dict[str, Any]:
        batch = self._transfer(batch, position)
        if self._step is not None:
            return _as_batch(self._call_step(self._step, batch))
        x, outcomes = self._split(batch)
        name = "predict_log_hazard" if self.cox else self._name
        try:
            with self._context():
                prediction = getattr(self._module, name)(self._convert(x))
        except Exception as error:
            raise ModelError(f"`{name}` raised {describe(error)}") from error
        if self.cox:
            log_hz = torch.atleast_1d(to_tensor("log_hz", prediction))
            if self.baseline is None:
                return _as_batch({"log_hz": log_hz, **outcomes})
            prediction = self.baseline(log_hz, strata=_as_batch(outcomes).get("strata"))
            outcomes.pop("strata", None)
        if not isinstance(prediction, tuple | list) or len(prediction) != 2:
            raise ValueError(f"`{name}` must return `(curves, times)`, got {_layout(prediction)}.")
        return _as_batch({"curves": prediction[0], "times": prediction[1], **outcomes})

    def outcomes(self, batch: Any, position: int) -> dict[str, Any]:
        """Of a batch in a standard layout, as `read_outcomes` takes them. The model is not run."""
        outcomes = _as_batch(self._split(self._transfer(batch, position))[1])
        found = {name: outcomes.get(name) for name in ("event", "duration", "weight", "entry")}
        return found | {"cause": 1 if self._name == "predict_incidence" else None}

    def _convert(self, batch: Any) -> Any:
        return self._precision.convert_input(batch) if self._precision else batch

    def _context(self) -> AbstractContextManager[Any]:
        return self._precision.val_step_context() if self._precision else nullcontext()

    def _transfer(self, batch: Any, position: int) -> Any:
        batch = batch if self._rounds else self._convert(batch)
        batch = self._module._on_before_batch_transfer(batch, position)
        return self._module._apply_batch_transfer_handler(batch, dataloader_idx=position)

    def _split(self, batch: Any) -> tuple[Any, dict[str, Any]]:
        names = ["event", "duration"]
        if hasattr(batch, "_asdict") and {"x", *names} <= set(batch._fields):
            batch = batch._asdict()
        if isinstance(batch, Mapping) and all(name in batch for name in ["x", *names]):
            optional = [name for name in dict.fromkeys(self._keywords) if name in batch]
            announce(optional, self._announced)
            return batch["x"], {name: batch[name] for name in [*names, *optional]}
        if isinstance(batch, tuple | list) and len(batch) in (2, 3):
            outcomes = batch[1] if len(batch) == 2 else batch[1:]
            if isinstance(outcomes, tuple | list) and len(outcomes) == 2:
                return batch[0], dict(zip(names, outcomes))
        raise ValueError(
            "A batch must be `(x, event, duration)`, `(x, (event, duration))` or a mapping with "
            f"those keys, got {_layout(batch)}. For another layout pass `CiPOTCallback(step=fn)`."
        )

    def _call_step(self, step: Step, batch: Any) -> dict[str, Any]:
        with self._context():
            given = step(self._module, self._convert(batch))
        given = _renamed(given)
        if not isinstance(given, Mapping) or not all(name in given for name in _REQUIRED):
            raise ValueError(
                f"`step` must return a mapping with the keys {list(_REQUIRED)}, "
                f"got {_layout(given)}."
            )
        if not self._rounds:
            return dict(given)
        # Only `step` knows where the outcomes are, so it is asked again with the unrounded batch.
        with _casting_inputs(self._module, self._half):
            exact = _renamed(step(self._module, batch))
        return {**exact, "curves": given["curves"], "times": given["times"]}


def only_competes(module: Any) -> bool:
    names = ("incidence", "survival", "log_hazard")
    return [name for name in names if callable(getattr(module, f"predict_{name}", None))] == [
        "incidence"
    ]


def _renamed(given: Any) -> Any:
    """A `step` may call the curves "incidence", as `CompetingRisks.fit` does."""
    if not (isinstance(given, Mapping) and "incidence" in given):
        return given
    return {"curves" if name == "incidence" else name: value for name, value in given.items()}


def _as_batch(arguments: dict[str, Any]) -> dict[str, Any]:
    """Scalar outcomes, as from a loader with `batch_size=None`, are a batch of one subject."""
    if to_tensor("duration", arguments["duration"]).ndim:
        return arguments
    batch = dict(arguments)
    for name, value in arguments.items():
        axes = value.ndim if hasattr(value, "ndim") else np.ndim(value)
        if name != "times" and axes < (2 if name in ("curves", "features") else 1):
            batch[name] = value[None] if isinstance(value, Tensor | np.ndarray) else [value]
    return batch


@contextmanager
def _casting_inputs(module: Any, dtype: torch.dtype) -> Iterator[None]:
    """Let a half-precision model take float32 inputs."""

    def cast(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(
            x.to(dtype) if isinstance(x, Tensor) and x.is_floating_point() else x for x in inputs
        )

    with ExitStack() as stack:
        for part in module.modules():
            if part._parameters and not isinstance(part, torch.jit.ScriptModule):
                stack.enter_context(part.register_forward_pre_hook(cast))
        stack.enter_context(torch.autocast(module.device.type, dtype))
        yield


def _layout(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a mapping with the keys {list(value)}"
    if isinstance(value, tuple | list):
        return f"a sequence of {len(value)}: {[type(item).__name__ for item in value[:6]]}"
    return f"a {type(value).__name__}"
