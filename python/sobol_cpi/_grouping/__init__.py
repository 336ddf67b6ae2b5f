"""Groups of columns: finding them, and the second test that keeps their p-values valid."""
