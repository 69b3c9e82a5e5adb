"""How readings depend on their item's mean, and what they say of it."""
