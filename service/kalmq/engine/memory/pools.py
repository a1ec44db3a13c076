"""Blocks of one size that never move, so that they can point to each other."""

import numpy as np
from numpy.typing import NDArray

from kalmq.kernels.native import pointer

_FIRST_CHUNK_WORDS = 1 << 12
_LARGEST_CHUNK_WORDS = 1 << 17


class Pool:
    """Memory goes back to the system with the pool. Until then, freed blocks are used again."""

    def __init__(self, words: int) -> None:
        self._words = words
        self._chunks: list[NDArray[np.int64]] = []
        self._next_words = _FIRST_CHUNK_WORDS

    def grow(self, least: int = 1) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """New blocks of zeros, one to a row, and their addresses."""
        count = max(least, self._next_words // self._words)
        self._next_words = min(2 * self._next_words, _LARGEST_CHUNK_WORDS)
        chunk = np.zeros((count, self._words), np.int64)
        self._chunks.append(chunk)
        return chunk, pointer(chunk) + 8 * self._words * np.arange(count)

    def extend(self, head: int, least: int = 1) -> int:
        """Put new blocks in front of a list that is linked by first words, and return its new head."""
        chunk, addresses = self.grow(least)
        chunk[:-1, 0], chunk[-1, 0] = addresses[1:], head
        return int(addresses[0])
