"""Small systems on which methods are tested."""
