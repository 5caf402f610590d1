"""The two ways to run the service: on one machine (`sqlite`) or as a cluster (`jetstream`)."""
