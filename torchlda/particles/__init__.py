"""What the flow carries, and what is seen of it."""
