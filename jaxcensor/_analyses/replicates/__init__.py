"""From simulated datasets to estimates and scores, for any model. Sweeps and simulated risks share all of it."""
