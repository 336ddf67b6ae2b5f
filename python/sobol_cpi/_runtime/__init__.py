"""What every part shares: messages, memory, threads and workers, progress bars and seeds."""
