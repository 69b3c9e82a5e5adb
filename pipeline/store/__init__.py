"""A study's results in zarr: writing them, and reading every format."""
