"""How readings arise, and what they mean."""
