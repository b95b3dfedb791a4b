"""This module says how far a code usually lies from the codes of a site's ordinary data.

Some codes resemble a site's noise, and so have a small Hamming distance from most windows. Every search that ranks by
codes allows for this *usual distance*, or else the commonest noise would come first.
"""

import numpy as np

from detector.core.datatypes.arrays import F32, F64, U64, Bool
from detector.hashing.encoder import CODE_BITS, unpack


class Background:
    """A background is a sample of a site's codes [window, channel], of which only the `live` ones count.

    Each channel's sample is filled up with `prior_windows` windows' worth of random codes, which steady the statistics
    of a channel that has few codes.
    """

    def __init__(self, codes: U64, live: Bool, prior_windows: int) -> None:
        self._codes, self._live, self._prior_windows = codes, live, prior_windows
        set_bits = unpack(codes * live).sum(axis=0) + prior_windows / 2
        # This array [channel, bit] holds the share of the background's codes in which each bit is set.
        self._shares: F64 = set_bits / np.maximum(live.sum(axis=0) + prior_windows, 1)[:, None]

    def usual_distances(self, codes: U64, channels: slice = slice(None)) -> F64:
        """Return each code's mean distance in bits from its channel's background. Both arrays are [window, channel]."""
        shares = self._shares[channels]
        usual: F64 = np.einsum("wcb,cb->wc", unpack(codes), 1 - 2 * shares) + shares.sum(axis=1)
        return usual

    def mutual_distances(self) -> F64:
        """Return for each channel the mean distance in bits between two codes of the background."""
        mutual: F64 = (2 * self._shares * (1 - self._shares)).sum(axis=1)
        return mutual

    def moments(self, codes: U64, channel: int) -> tuple[F32, F32]:
        """Return the mean and the variance of each code's distance from the background of one channel."""
        usual = self.usual_distances(codes[:, None], slice(channel, channel + 1))[:, 0]
        # With bits as signs of +1 and -1, the dot product of two codes is CODE_BITS less twice their distance.
        mean_product = (CODE_BITS - 2 * usual).astype(np.float32)
        signs, background = (
            2 * unpack(some).astype(np.float32) - 1 for some in (codes, self._codes[self._live[:, channel], channel])
        )
        # These products are sums of small integers, and so are exact in any order.
        squares = np.einsum("ij,ij->i", signs @ (background.T @ background), signs)
        mean_square = (squares + self._prior_windows * CODE_BITS) / (len(background) + self._prior_windows)
        return np.asarray((CODE_BITS - mean_product) / 2, np.float32), (mean_square - mean_product**2) / 4
