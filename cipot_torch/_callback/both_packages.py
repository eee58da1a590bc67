"""Lightning comes as two packages, `pytorch_lightning` and `lightning`, that share no class."""

import importlib.util
from typing import TYPE_CHECKING

import pytorch_lightning

# A type checker takes the first branch. Where `lightning` is not installed it sees an unknown
# second base, and the class still fits the Trainer of `pytorch_lightning`.
if TYPE_CHECKING or importlib.util.find_spec("lightning") is not None:
    import lightning.pytorch  # pyright: ignore[reportMissingImports]

    class Callback(  # type: ignore[misc, unused-ignore]
        pytorch_lightning.Callback, lightning.pytorch.Callback
    ):
        """Each package's Trainer accepts only its own Callback class."""

    LightningModule = pytorch_lightning.LightningModule | lightning.pytorch.LightningModule
else:
    Callback = pytorch_lightning.Callback
    LightningModule = pytorch_lightning.LightningModule


def class_names(value: object) -> list[str]:
    """The names of its class and of all its bases, which are the same in both packages."""
    return [kind.__name__ for kind in type(value).__mro__]
