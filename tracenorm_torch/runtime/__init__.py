"""What the mathematics runs on: processes, memory, precision, kernels and random numbers."""
