"""The ArviZ tree, tables, plots and the report. All of it can be rebuilt from stored results."""
