"""What users ask of an analysis: a map, a drift, or a check on withheld drifters."""
