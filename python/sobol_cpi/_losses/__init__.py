"""The losses, and their sums over the draws."""
