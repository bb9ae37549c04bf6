"""Riemann-Liouville processes on a grid, by a refinement of Bennedsen, Lunde and Pakkanen's hybrid scheme.

On each cell, channel i reads two independent normals of its Brownian motion: the increment, and the integral of the
kernel's *singular part*. That is u^(H - 1/2) minus its mean, scaled to norm 1, where u is the distance to the cell's
end. The two give the nearest cell's integral exactly, and the kernel on earlier cells is projected onto them.
"""
