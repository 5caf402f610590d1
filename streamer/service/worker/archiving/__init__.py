"""A worker's part in the archive: what it stores of each device, and what is left to analyse."""
