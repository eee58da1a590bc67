"""Calibrators against known true curves."""
