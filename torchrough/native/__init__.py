"""Building C++, and the vector arithmetic that it is written in. It knows nothing of solvers."""
