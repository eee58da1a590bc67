"""The calibrators, each beside the mathematics that fits it."""
