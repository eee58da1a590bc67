"""Speed and memory. Each suite takes the `Settings` and returns the rows of a table."""
