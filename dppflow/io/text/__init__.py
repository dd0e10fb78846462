"""Tables as people and programs write them: from bytes to lines, cells, a layout and numbers."""
