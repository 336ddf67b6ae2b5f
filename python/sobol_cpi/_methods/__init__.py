"""The public methods, which wire the stages together."""
