"""The error for valid data on which a metric has no value."""

from .._state.public_names import pickled_from


@pickled_from("cipot_torch.metrics")
class UndefinedMetricError(ValueError):
    """The input is valid, but the metric does not exist for it: no comparable pairs, say."""
