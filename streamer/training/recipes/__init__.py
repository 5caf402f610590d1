"""The recipes of `streamer train`."""
