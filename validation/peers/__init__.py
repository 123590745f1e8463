"""Other ways to do the same jobs. Each is written as its own users would write it."""
