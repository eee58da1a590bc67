"""How often `evaluate` gives each verdict."""
