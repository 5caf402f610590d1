"""What people look at: strips, median beats, loops and trends, gathered beside a monitor."""
