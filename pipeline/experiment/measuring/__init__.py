"""Running an experiment whose measurement is a function."""
