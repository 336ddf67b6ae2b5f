"""What `explain` adds to the loop: its rows, their shares, and their effect curves."""
