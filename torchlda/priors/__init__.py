"""What is believed about a current, and about drifters in it, before any measurement."""
