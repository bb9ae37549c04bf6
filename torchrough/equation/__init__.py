"""Converts any noise type and set of user functions to one field F(t, y, h, dx) = f(t, y) h + g(t, y) dx."""
