"""Each device's recent readings in time order, and all that is read from them."""
