"""Where an estimate stands to the zones, and the events that follow from that."""
