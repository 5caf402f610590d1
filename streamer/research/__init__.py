"""`streamer.analyze`: the monitor on an array, with all that it measures laid open."""
