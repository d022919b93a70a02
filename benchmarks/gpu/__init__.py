"""What the benchmarks do about GPUs: race hand-written CUDA on one, or count memory traffic without one."""
