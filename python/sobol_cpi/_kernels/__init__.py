"""The engine, chosen once as a set of kernels. No later stage asks which one runs."""
