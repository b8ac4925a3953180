"""The wind during a drift."""
