"""Text as it is stored: its compression, its encoding, and names in cells."""
