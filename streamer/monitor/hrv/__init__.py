"""Heart-rate variability: 5-minute segments, and their mean over a day."""
