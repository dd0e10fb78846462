"""Objects that are already in Python. Readers of files hand over what their libraries load."""
