"""`model=groups`: a null and an alternative group of tests, with any likelihood."""
