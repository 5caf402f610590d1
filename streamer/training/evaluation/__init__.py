"""The tasks of `streamer evaluate`."""
