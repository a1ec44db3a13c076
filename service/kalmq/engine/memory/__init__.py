"""What the engine keeps for a device, and the groups of arrays that its kernels take."""
