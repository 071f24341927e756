"""The console: a page from which the person at the bench aligns, measures, finds runs and leaves a night running."""
