"""The daemon's loop spread over Ray."""
