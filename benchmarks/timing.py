"""Timing in alternating runs, so that a drift in the machine's speed hits every contender alike."""

import statistics
import time
from collections.abc import Callable


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def alternate(*runs: Callable[[], object], rounds: int = 7) -> list[float]:
    """The median time of each run, after one round of warm-up."""
    times = [[seconds(run) for run in runs] for _ in range(rounds + 1)]
    return [statistics.median(column) for column in zip(*times[1:], strict=True)]


def print_header(*columns: str) -> None:
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_ratio(work: str, peer: str, our_time: float, peer_time: float, note: str = "") -> None:
    """A row of the table whose columns are `RATIO_COLUMNS`."""
    times = (f"{1e3 * value:,.{1 if value > 0.01 else 2}f}" for value in (our_time, peer_time))
    print_row(work, peer, *times, f"{peer_time / our_time:.2f}×", note)


RATIO_COLUMNS = ("Work", "Peer", "Ours, ms", "Peer, ms", "Ratio", "Note")
