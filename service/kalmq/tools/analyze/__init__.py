"""What a filter will achieve, worked out from its equations."""
