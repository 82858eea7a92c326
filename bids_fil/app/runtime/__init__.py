"""What a run gets from the machine: cores, memory, signals, and a place for compiled kernels."""
