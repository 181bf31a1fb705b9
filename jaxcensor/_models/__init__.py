"""The models, each with its priors and posteriors."""
