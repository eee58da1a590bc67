"""Run a module in the precision that its Trainer would use in validation."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from .lightning_internals import trainer_of


class Precision:
    """The Trainer's precision plugin. For a module without a Trainer it changes nothing."""

    def __init__(self, module: Any) -> None:
        trainer = trainer_of(module)
        self._module = module
        self._plugin = None if trainer is None else trainer.precision_plugin
        self._input_dtype = self.convert(torch.zeros((), dtype=torch.float32)).dtype

    @property
    def rounds_inputs(self) -> bool:
        """True only under "bf16-true" and "16-true", which would also round the durations."""
        return self._input_dtype.itemsize < torch.float32.itemsize

    def convert(self, batch: Any) -> Any:
        return self._plugin.convert_input(batch) if self._plugin else batch

    def as_in_validation(self) -> AbstractContextManager[Any]:
        return self._plugin.val_step_context() if self._plugin else nullcontext()

    @contextmanager
    def taking_unrounded_inputs(self) -> Iterator[None]:
        """Let a half-precision model take float32 inputs: each layer rounds its own."""

        def round_inputs(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(map(self._rounded, inputs))

        with ExitStack() as stack:
            for layer in self._module.modules():
                if _has_weights(layer) and not isinstance(layer, torch.jit.ScriptModule):
                    stack.enter_context(layer.register_forward_pre_hook(round_inputs))
            stack.enter_context(torch.autocast(self._module.device.type, self._input_dtype))
            yield

    def _rounded(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.to(self._input_dtype)
        return value


def _has_weights(layer: nn.Module) -> bool:
    """Whether it has parameters of its own, or the running statistics of a normalisation."""
    return bool(list(layer.parameters(recurse=False))) or hasattr(layer, "running_mean")
