"""A map of point landmarks."""

from dataclasses import dataclass, replace

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.errors import ArgumentError, LimitError

MAX_LANDMARKS = 1 << 20
MAX_COORDINATE = 1e8
_CHI2_95 = 5.991


@dataclass(frozen=True)
class LandmarkMap:
    """`ids` (n,), `positions` (n, 2) and their `covariances` (n, 2, 2), in the map frame.

    `heights` (n, 2) holds z and its variance, and NaN for a landmark that was only seen in a plane.
    """

    ids: IntArray
    positions: FloatArray
    covariances: FloatArray
    heights: FloatArray

    def __len__(self) -> int:
        return len(self.ids)

    def check(self) -> None:
        """Raise unless a robot can localise in this map."""
        count = len(self)
        if count > MAX_LANDMARKS:
            raise LimitError(f"the map has {count} landmarks; the limit is {MAX_LANDMARKS}")
        shapes = self.positions.shape, self.covariances.shape, self.heights.shape
        if shapes != ((count, 2), (count, 2, 2), (count, 2)):
            raise ArgumentError(f"the arrays of a map of {count} landmarks have shapes {shapes}")
        if not count:
            raise ArgumentError("the map has no landmarks")
        ids, uses = np.unique(self.ids, return_counts=True)
        xx, xy, _, yy = self.covariances.reshape(-1, 4).T
        with np.errstate(all="ignore"):
            sound = (xx >= 0) & (yy >= 0) & (xy**2 <= 1.001 * xx * yy) & np.isfinite(xx + yy)
        faults = {
            "stands twice": ids[uses > 1],
            "has a negative id": ids[ids < 0],
            "has no usable position": self.ids[~(abs(self.positions) < MAX_COORDINATE).all(axis=1)],
            "has an impossible covariance": self.ids[~sound],
        }
        for fault, culprits in faults.items():
            if len(culprits):
                raise ArgumentError(f"landmark {culprits[0]} {fault}")

    def ellipses(self) -> FloatArray:
        """(n, 3): the long and the short diameter of each 95 % ellipse, and the long one's yaw."""
        variances, axes = np.linalg.eigh(self.covariances)
        diameters = 2.0 * np.sqrt(_CHI2_95 * variances.clip(min=0.0))
        return np.column_stack([diameters[:, ::-1], np.arctan2(axes[:, 1, 1], axes[:, 0, 1])])

    def rows_of(self, ids: IntArray) -> IntArray:
        """The row of each of `ids`, or -1."""
        if not len(self):
            return np.full(len(ids), -1)
        order = np.argsort(self.ids)
        rows = order[np.searchsorted(self.ids, ids, sorter=order).clip(max=len(self) - 1)]
        return np.where(self.ids[rows] == ids, rows, -1)

    def take(self, rows: AnyArray) -> "LandmarkMap":
        """The landmarks at these indices, or where this mask is true."""
        return LandmarkMap(
            self.ids[rows], self.positions[rows], self.covariances[rows], self.heights[rows]
        )

    def joined(self, other: "LandmarkMap") -> "LandmarkMap":
        """These landmarks, and those of `other` whose ids are new."""
        pairs = zip(
            vars(self).values(), vars(other.take(self.rows_of(other.ids) < 0)).values(), strict=True
        )
        return LandmarkMap(*map(np.concatenate, pairs))

    def numbered(self) -> "LandmarkMap":
        """Sorted by id, with the landmarks that have no identity numbered after the others."""
        first_free = self.ids.max(initial=-1) + 1
        ids = np.where(self.ids < 0, first_free - 2 - self.ids, self.ids)
        return replace(self, ids=ids).take(np.argsort(ids))
