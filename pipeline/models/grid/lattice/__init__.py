"""The exact dynamic program for independent readings, which gives `optimal` and the bound."""
