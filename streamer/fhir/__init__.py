"""FHIR R4 resources about alerts, measurements and reports."""
