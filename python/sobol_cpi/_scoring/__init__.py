"""Losses: from predictions on draws to per-row differences, a block of features at a time."""
