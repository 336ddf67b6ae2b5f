"""Readers: each file turns some estimators into stages. `reading.py` finds the files itself."""
