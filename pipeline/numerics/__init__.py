"""Mathematics that the models share."""
