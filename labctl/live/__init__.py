"""Following a run or a campaign while it is taken, from its journal alone."""
