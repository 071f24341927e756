"""The open bench, and the experiments that run on it."""
