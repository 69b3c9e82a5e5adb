"""Users' own code: finding it, recording what it is, and running it on workers."""
