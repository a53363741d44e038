"""Values, probabilities, flows and simulation at given parameters."""
