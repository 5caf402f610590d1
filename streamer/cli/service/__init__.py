"""The commands that run the service, or look after its state folder."""
