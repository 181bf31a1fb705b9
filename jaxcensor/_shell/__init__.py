"""The command line, file readers, plots, example data and reproductions of the papers."""
