"""The experiments of the Sobol-CPI paper. Each writes a table and a figure."""
