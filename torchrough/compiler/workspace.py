"""The memory in which a kernel's loops keep their values. It is reused, so that it stays in the cache."""


class Workspace:
    """A first-fit allocator of contiguous runs of vectors."""

    def __init__(self) -> None:
        self.size = 0
        self._taken: dict[int, int] = {}  # from where a run starts to its length

    def take(self, count: int) -> int:
        start = 0
        for other, length in sorted(self._taken.items()):
            if other - start >= count:
                break
            start = other + length
        self._taken[start], self.size = count, max(self.size, start + count)
        return start

    def release(self, start: int) -> None:
        del self._taken[start]
