"""AutoCiPOT: a regression of the true hazard on the raw one, shrunk by the evidence."""
