"""How a solve is differentiated: one class for each gradient mode."""
