"""The user's tables, read as numbers, and everything that has one value for each row."""
