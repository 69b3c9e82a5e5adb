"""From users' files to checked frames."""
