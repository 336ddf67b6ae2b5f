"""Benchmarks and studies. Run them from the repository root: see docs/figures.md."""
