"""From each item's posterior to the coming stage's units."""
