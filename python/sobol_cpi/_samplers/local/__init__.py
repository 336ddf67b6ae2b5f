"""Laws fitted one feature at a time on a few neighbours, where linear plus noise will not do."""
