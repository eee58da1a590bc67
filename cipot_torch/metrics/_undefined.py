"""The error for valid data on which a metric has no value."""


class UndefinedMetricError(ValueError):
    """The input is valid, but the metric does not exist for it: no comparable pairs, say."""
