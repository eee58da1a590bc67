"""Tell what kind of model a LightningModule is, by the methods that it defines."""

from typing import Any

from .._support.torch_internals import uncompiled
from .both_packages import class_names


def read_module(module: Any) -> Any:
    """The user's LightningModule, taken out of the wrapper of `torch.compile`."""
    module = uncompiled(module)
    if "LightningModule" not in class_names(module):
        raise ValueError(
            f"`module` must be a LightningModule, got {type(module).__name__}. For other models "
            "use a calibrator's own `fit`."
        )
    return module


def defines(module: Any, method_name: str) -> bool:
    return callable(getattr(module, method_name, None))


def is_cox(module: Any) -> bool:
    """Whether it predicts log hazards, and needs a baseline hazard to make curves of them."""
    return defines(module, "predict_log_hazard") and not defines(module, "predict_survival")


def predicts_only_incidence(module: Any) -> bool:
    predicts_survival = defines(module, "predict_survival") or defines(module, "predict_log_hazard")
    return defines(module, "predict_incidence") and not predicts_survival
