"""Linear regressions of every feature on all other columns, from work that they share."""
