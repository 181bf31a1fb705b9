"""Test planning: how large a test must be, how large it pays to be, and how long a demonstration takes."""
