"""The network: its tables, ids and geometry."""
