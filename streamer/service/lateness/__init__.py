"""Noticing that results are late because the service cannot keep up, and saying so."""
