"""X and Y as a map sees them: pairs of a marker and a response, a tile at a time."""
