"""Resampling, and the removal of mains interference, noise and baseline wander."""
