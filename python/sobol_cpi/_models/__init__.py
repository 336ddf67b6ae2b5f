"""Calling the user's model, and what is known of each library's models."""
