"""Terms: what each learns from the training rows, and its value at any others."""
