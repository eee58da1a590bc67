"""Continuous curves, raw or calibrated: what every reader of predictions calls."""
