"""Run these from the checkout: `python -m scripts.benchmarks.speed --help`."""
