"""HTTP: the JSON routes and the dashboard; and the report, which shares its views."""
