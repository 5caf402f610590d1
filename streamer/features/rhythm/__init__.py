"""What the rhythm models take: the scaled signal, and features of beats and of their intervals."""
