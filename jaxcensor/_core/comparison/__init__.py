"""The ratio and the difference of two independent targets, and the chance that one is the less."""
