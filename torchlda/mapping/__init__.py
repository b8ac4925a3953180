"""From real tracks to a current map."""
