"""From the sources to their activity in every frame."""
