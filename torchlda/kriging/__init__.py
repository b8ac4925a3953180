"""Conditioning a field prior on observations at scattered places and times."""
