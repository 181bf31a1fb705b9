"""The one reader: a source becomes a sheet of cells, its columns get their roles, and the cells become life data."""
