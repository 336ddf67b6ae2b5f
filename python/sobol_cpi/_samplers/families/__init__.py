"""The ways of drawing a feature. Each plans a batch of features at once, and imports no other."""
