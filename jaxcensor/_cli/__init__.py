"""The command line: commands, options, study files and the reproductions of the papers."""
