"""The numerical core: arrays in, arrays out. It knows nothing of pandas, ids or files."""
