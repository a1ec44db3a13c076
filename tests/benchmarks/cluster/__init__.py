"""What a message costs in a cluster, against the single daemon."""
