"""Work on models and recordings, with a folder for each command."""
