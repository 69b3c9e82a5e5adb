"""Errors that readings share: within one item's batch, and across all the items of a batch."""
