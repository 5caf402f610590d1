"""Loading and running model files."""
