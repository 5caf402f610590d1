"""The HTTP server with its JSON routes and dashboard, and the report that shares their views."""
