"""Statistics: from per-row differences to standard errors and p-values."""
