"""Backward elimination, which `SobolPruner` runs."""
