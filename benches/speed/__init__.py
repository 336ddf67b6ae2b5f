"""Speed and memory beside the peers and the numpy reference. Run nothing else meanwhile."""
