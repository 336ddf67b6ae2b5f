"""Type-I error, power, false discoveries and coverage, with Monte Carlo errors."""
