"""The model of the bench: from positions to operators, and from projectors and states to positions."""
