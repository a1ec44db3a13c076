"""What the daemon and the cluster both run: intake, engine, commit, publish, restore."""
