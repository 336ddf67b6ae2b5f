"""Results: the public result object, its tables and its plots."""
