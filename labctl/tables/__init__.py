"""Counts as labs save them. A container gives a grid of cells, a layout a table, and that the measurements."""
