"""White noise and its circulant and causal filters, each in C++ and as a NumPy twin.

Each normal is a function of a row key and a series key, so any part of the noise can be drawn on its own, in any
order and layout. A twin does the same operations as the C++ in the same order, and so gives the same bits.
"""
