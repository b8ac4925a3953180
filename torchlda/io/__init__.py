"""Readers that turn files into plain tables and arrays."""
