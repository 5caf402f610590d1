"""What a gateway and its link do to a stream: sessions, faults and delay."""
