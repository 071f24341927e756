"""Closing the loop: solving for the setting that makes a state, and climbing a peak that has no model."""
