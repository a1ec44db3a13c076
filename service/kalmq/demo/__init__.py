"""`kalmq demo`: a broker, a simulated fleet and the daemon in one process."""
