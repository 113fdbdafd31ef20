"""What every layer may use: kernels, threads, clocks, messages and tolerances."""
