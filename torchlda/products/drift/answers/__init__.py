"""What an ensemble of paths says: where the object probably is, and where it may come ashore."""
