"""Drivers for real instruments. One module holds all of a family: its keys, an example and its protocol."""
