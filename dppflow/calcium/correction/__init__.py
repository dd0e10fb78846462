"""What is done to a recording before the search: registration, and finding bad frames."""
