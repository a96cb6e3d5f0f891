"""Measurements for docs/. Run them with `python -m benchmarks`."""
