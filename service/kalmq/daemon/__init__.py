"""One shard in one process: the loop and the lifecycle."""
