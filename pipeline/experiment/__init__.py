"""A user's own experiment: planning it, and concluding from it."""
