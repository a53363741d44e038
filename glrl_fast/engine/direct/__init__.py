"""What the solvers that share one factor have in common."""
