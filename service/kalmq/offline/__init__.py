"""Work on recordings and models: replay, smooth, tune, analyze, simulate."""
