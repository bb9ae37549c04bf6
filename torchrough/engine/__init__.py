"""The engine behind both entry points: it checks a problem, plans its steps, and takes them."""
