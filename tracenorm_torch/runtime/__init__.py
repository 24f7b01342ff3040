"""The machine below the mathematics: processes, memory, precision, kernels and random numbers."""
