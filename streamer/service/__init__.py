"""The service. `single` and `cluster` differ in transport and storage, and share all the rest."""
