"""The public classes and functions. They validate their input once, and call the loops."""
