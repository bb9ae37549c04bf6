"""Any noise type and spelling of an equation as one field F(t, y, h, dx) = f(t, y) h + g(t, y) dx."""
