"""The console: one page from which the person at the bench counts, moves and starts runs."""
