"""What every stage shares: option checks, seeds, threads, workers, memory and messages."""
