"""Raw beside calibrated: scoring both, and showing the result."""
