"""What people look at: strips, median beats, loops and trends, kept by observing a monitor."""
