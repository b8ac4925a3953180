"""The files that torchlda writes and opens again."""
