"""The tables of the docs. Each benchmark gets its own process, so no peer's threads outlive it."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = (
    "whole_job",
    "small_calls",
    "versus_diffrax",
    "versus_torchsde",
    "versus_torchcde",
    "user_fields",
    "layer_widths",
    "ito",
    "sampling",
    "noise",
    "rough_bergomi",
    "means",
    "sobol",
    "estimating_hurst",
    "matched_areas",
    "solver_costs",
    "stiff",
    "gradient_memory",
    "logqp",
    "driver_growth",
)

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n{name}\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
