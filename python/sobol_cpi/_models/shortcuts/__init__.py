"""Shortcuts: exact ways to predict on draws without calling the model."""
