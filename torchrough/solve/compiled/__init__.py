"""The compiled loop. Dynamo traces one step, which becomes a C++ kernel or a block of steps for Inductor."""
