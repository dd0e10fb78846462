"""One reader for each kind of file. Each takes a location, a name and the options."""
