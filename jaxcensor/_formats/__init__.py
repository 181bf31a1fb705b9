"""Text and files: tables, the notation of priors and designs, saved priors and checkpoints."""
