"""Say which optional keys of a batch are read, since a user may have meant them for the loss."""

from collections.abc import Iterable

from pytorch_lightning.utilities import rank_zero_info


def announce(keys: Iterable[str], announced: set[str]) -> None:
    """Name each key once for as long as `announced` lives. It is no warning: most are meant."""
    new_keys = [key for key in keys if key not in announced]
    if not new_keys:
        return
    announced.update(new_keys)
    message = f"CiPOTCallback reads these optional keys of each batch: {new_keys}."
    if "weight" in new_keys:
        message += (
            " It takes 'weight' as a sampling weight, so give a weight that is meant for the loss "
            "another name."
        )
    rank_zero_info(message)
