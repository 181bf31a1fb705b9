"""The work behind ``jaxcensor fit``: its checks of the model, its estimates, its table and its picture."""
