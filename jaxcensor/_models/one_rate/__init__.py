"""Models whose likelihood is ``rate**failures * exp(-rate * exposure)``."""
