"""Messages between atoms that are lost by chance, so that the last one stands."""

import numpy as np

from lemopt.decomposition.pac.parts import Part


class Losses:
    """Kept by the region that holds the copies. A message carries all of a pair's numbers, and its
    fate depends on the seed, the pair and the round, so the cut into regions does not change it."""

    def __init__(self, part: Part, chance: float, seed: int, x: np.ndarray, y: np.ndarray) -> None:
        self.part, self.chance, self.seed = part, chance, seed
        self._links, self._of_copy = np.unique(part.link.astype(np.uint64), return_inverse=True)
        self._transposed, self._sent = part.copies.T.tocsr(), 0
        self._values, self._prices = x[part.original], self._transposed @ y

    def activity(self, x: np.ndarray) -> np.ndarray:
        """Ax, with the values that have reached each atom."""
        np.copyto(self._values, x[self.part.original], where=self._arrive())
        return np.asarray(self.part.copies @ self._values)

    def send_prices(self, y: np.ndarray) -> None:
        np.copyto(self._prices, self._transposed @ y, where=self._arrive())

    def column_prices(self) -> np.ndarray:
        """A'y, with the prices that have reached each owner."""
        return np.bincount(self.part.original, self._prices, len(self.part.is_free))

    def _arrive(self) -> np.ndarray:
        self._sent += 1
        stamp = _mixed(np.array([(self.seed + self._sent) % 2**64], np.uint64))
        arrives = _mixed(self._links ^ stamp) >= self.chance * 2.0**64
        return np.asarray((arrives | (self._links == 0))[self._of_copy])


def _mixed(z: np.ndarray) -> np.ndarray:
    """SplitMix64's hash, as NumPy's generators cannot draw at arbitrary places in a stream."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
