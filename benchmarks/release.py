"""Timing against an earlier release. Two versions cannot share a process, so each has its own, and they take turns."""

import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from timing import print_ratio, seconds

RELEASE, ROOT = "81f3f2e", Path(__file__).parents[1]
Work = Mapping[str, Callable[[], Callable[[], object]]]  # by name, what makes the call to be timed


def serve_if_asked(work: Work, calls: int) -> None:
    """In such a process, answers each name on the standard input with the median time of a few calls, and exits."""
    if sys.argv[1:] == ["serve"]:
        runs = {name: make() for name, make in work.items()}
        for line in sys.stdin:
            print(statistics.median(seconds(runs[line.strip()]) for _ in range(calls)), flush=True)
        sys.exit()


def compare_with_release(work: Work) -> None:
    def ask(server: subprocess.Popen[str], name: str) -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["git", "-C", ROOT, "archive", "-o", f"{old}/code.tar", RELEASE, "torchrough"], check=True)
        with tarfile.open(f"{old}/code.tar") as archive:
            archive.extractall(old, filter="data")
        start = partial(subprocess.Popen, [sys.executable, sys.argv[0], "serve"], stdin=-1, stdout=-1, encoding="utf-8")
        with (
            start(env=os.environ | {"PYTHONPATH": str(ROOT)}) as new,
            start(env=os.environ | {"PYTHONPATH": old}) as then,
        ):
            for name in work:
                rounds = [(ask(new, name), ask(then, name)) for _ in range(12)][1:]
                print_ratio(name, RELEASE, *map(statistics.median, zip(*rounds, strict=True)))
