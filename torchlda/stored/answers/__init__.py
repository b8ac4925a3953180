"""The files that hold the answers of a drift."""
