"""The figure of each result of `CurrentDiagnostics`."""
