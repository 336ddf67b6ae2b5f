"""Exact shortcuts: a faster way to the model's own numbers. A new one is named in `finding.py`."""
