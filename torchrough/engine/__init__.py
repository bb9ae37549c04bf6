"""The engine behind both doors: it checks a problem, plans its steps, and runs them in a gradient mode."""
