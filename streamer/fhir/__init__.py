"""FHIR R4 resources, as plain dictionaries. The same input always gives the same resource ids."""
