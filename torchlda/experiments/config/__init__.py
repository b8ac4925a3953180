"""What a config says: its keys, its sweep, its checks and its figures."""
