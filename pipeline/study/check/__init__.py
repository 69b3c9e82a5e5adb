"""Checking a store before a study adds to it, by running a sample of its trials again."""
