"""Who may ask what over HTTP, and the record of what they have asked."""
