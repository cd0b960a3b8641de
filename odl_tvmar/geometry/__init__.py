"""Where the rays run, every way to say so, and what they cover."""
