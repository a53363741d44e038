"""A table of flags for each reader."""
