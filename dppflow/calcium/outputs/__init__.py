"""What is written of the cells: the store, regions, the report, and other tools' formats."""
