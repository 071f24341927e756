"""Experiments to copy and change: labctl init source_map."""
