"""What every model shares: statistics, targets, losses, designs, marginals, statuses and checks."""
