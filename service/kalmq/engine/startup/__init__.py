"""Finding states that are unknown, from the readings that reveal them."""
