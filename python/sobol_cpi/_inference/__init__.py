"""From the loss differences of the rows to standard errors and p-values."""
