"""The compiled loop: one step is traced, and becomes a C++ kernel or blocks for Inductor."""
