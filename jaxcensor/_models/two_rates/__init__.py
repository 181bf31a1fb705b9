"""One rate beside one other: what Koziol-Green and competing risks share."""
