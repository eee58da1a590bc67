"""The statistics that the metrics, the adapters and the calibrators share."""
