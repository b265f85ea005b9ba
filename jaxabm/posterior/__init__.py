"""Parameters, start distributions and observations, and the one definition of the log density."""
