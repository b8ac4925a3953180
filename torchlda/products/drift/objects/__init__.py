"""What drifts: where it starts, and how it moves through the water."""
