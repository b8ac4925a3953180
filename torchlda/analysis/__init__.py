"""From real observations to a posterior that is kept: `assimilate`, and its `Analysis`."""
