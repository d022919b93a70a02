"""Benchmarks. `python -m benchmarks` runs the workloads; the other modules are checks with commands of their own."""
