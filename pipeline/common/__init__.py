"""What every package uses: errors, checks of values, terminal output, secrets and users' code."""
