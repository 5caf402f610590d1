"""Measuring the rhythm analysis through `Monitor`, against the reference of each database."""
