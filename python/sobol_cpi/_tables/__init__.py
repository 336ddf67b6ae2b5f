"""Tables: read any container as numbers, and hand the model the container it expects."""
