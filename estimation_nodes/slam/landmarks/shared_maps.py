"""One map per particle, all sharing what they have in common (Montemerlo et al. 2002).

A map is a radix tree from slots to leaves, each leaf one landmark's small Kalman filter and record.
Copying a map copies its root. Writing a leaf copies the nodes above it that are still shared, which
is told by the tag of the particle that made them. Node 0 and leaf 0 stand for "nothing here".
"""

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray
from estimation_nodes.compiled import kernel
from estimation_nodes.slam.landmarks.records import RECORD_SIZE, lean

_BITS, _LEVELS = 4, 5
_BRANCHES = 1 << _BITS
MAX_SLOTS = _BRANCHES**_LEVELS
# A leaf is a record, then x, y, the covariance's four entries, and the tag.
MEAN, COVARIANCE, _TAG = RECORD_SIZE, RECORD_SIZE + 2, RECORD_SIZE + 6

# nodes (n, 17) of children and tag, leaves, how many of both are used, and each map's root and tag
Store = tuple[AnyArray, FloatArray, IntArray, IntArray, IntArray]


class SharedMaps:
    """`count` maps, empty at first. Kernels take `store`, which `reserve` and `copy` replace."""

    def __init__(self, count: int) -> None:
        nodes, leaves = np.zeros((1, _BRANCHES + 1), np.int32), np.zeros((1, _TAG + 1))
        roots, tags = np.zeros(count, np.int64), np.arange(1, count + 1)
        self.store: Store = (nodes, leaves, np.ones(2, np.int64), roots, tags)

    def reserve(self, writes: int) -> None:
        """Make room for so many calls of `own_leaf`, by collecting garbage if need be."""
        nodes, leaves, used, _, tags = self.store
        needed = np.array([_LEVELS * writes, writes])
        full = used[0] + needed[0] > len(nodes) or used[1] + needed[1] > len(leaves)
        if full or tags[-1] > 1 << 30:
            live = _compact(self.store)
            # Room in proportion to what lives keeps the cost of a write constant on average.
            node_room, leaf_room = (3 * live + 8 * needed).tolist()
            if not node_room // 2 < len(nodes) < 4 * node_room:
                nodes = np.resize(nodes[: live[0]], (node_room, _BRANCHES + 1))
            if not leaf_room // 2 < len(leaves) < 4 * leaf_room:
                leaves = np.resize(leaves[: live[1]], (leaf_room, _TAG + 1))
            self.store = (nodes, leaves, live, self.store[3], np.arange(1, len(tags) + 1))

    def copy(self, ancestors: IntArray) -> None:
        """Map k becomes what map `ancestors[k]` was."""
        nodes, leaves, used, roots, tags = self.store
        self.store = (nodes, leaves, used, roots[ancestors], tags + len(tags))

    def fill(self, leaves: FloatArray) -> None:
        """Give every map these leaves, less their tags, in the first slots."""
        self.reserve(len(leaves) // _BRANCHES + 1)
        self.store = (self.store[0], np.zeros((len(leaves) + 1, _TAG + 1)), *self.store[2:])
        rows = [own_leaf(self.store, 0, slot) for slot in range(len(leaves))]
        self.store[1][rows, :_TAG] = leaves
        self.copy(np.zeros(len(self.store[3]), np.int64))

    def leaves_of(self, particle: int, slots: IntArray) -> FloatArray:
        """A copy of one map's leaves; zeros where it has none."""
        nodes, leaves, _, roots, _ = self.store
        found = np.full(len(slots), roots[particle])
        for level in range(_LEVELS - 1, -1, -1):
            found = nodes[found, (slots >> (_BITS * level)) & (_BRANCHES - 1)]
        return leaves[found]


@lean
def find_leaf(nodes: AnyArray, root: int, slot: int) -> int:
    """The row of the leaf at `slot`, or 0."""
    found = root
    for level in range(_LEVELS - 1, -1, -1):
        found = nodes[found, (slot >> (_BITS * level)) & (_BRANCHES - 1)]
    return found


@lean
def own_leaf(store: Store, particle: int, slot: int) -> int:
    """The row of a leaf at `slot` that only this particle has, and so may change."""
    nodes, leaves, used, roots, tags = store
    tag, parent, branch, found = tags[particle], 0, 0, roots[particle]
    for level in range(_LEVELS - 1, -1, -1):
        if nodes[found, _BRANCHES] != tag:
            for child in range(_BRANCHES):
                nodes[used[0], child] = nodes[found, child]
            found = used[0]
            used[0] += 1
            nodes[found, _BRANCHES] = tag
            if parent:
                nodes[parent, branch] = found
            else:
                roots[particle] = found
        parent, branch = found, (slot >> (_BITS * level)) & (_BRANCHES - 1)
        found = nodes[parent, branch]
    if leaves[found, _TAG] != tag:
        for column in range(_TAG):
            leaves[used[1], column] = leaves[found, column]
        found = nodes[parent, branch] = used[1]
        used[1] += 1
        leaves[found, _TAG] = tag
    return found


@kernel
def _compact(store: Store) -> IntArray:
    """Move what a root reaches to the front, untagged. Returns the counts of nodes and leaves."""
    nodes, leaves, used, roots, _ = store
    levels, leaf_rows = np.zeros(used[0], np.int64), np.zeros(used[1], np.int64)
    for root in roots:
        levels[root] = _LEVELS
    for level in range(_LEVELS, 0, -1):
        for node in range(1, used[0]):
            if levels[node] == level:
                for child in nodes[node, :_BRANCHES]:
                    if level > 1:
                        levels[child] = level - 1
                    else:
                        leaf_rows[child] = 1
    live, node_rows = np.ones(2, np.int64), np.zeros(used[0], np.int64)
    leaf_rows[0] = 0
    for leaf in range(1, used[1]):
        if leaf_rows[leaf]:
            leaf_rows[leaf] = live[1]
            for column in range(_TAG):
                leaves[live[1], column] = leaves[leaf, column]
            leaves[live[1], _TAG] = 0.0
            live[1] += 1
    for node in range(1, used[0]):
        if levels[node]:
            node_rows[node] = live[0]
            live[0] += 1
    for node in range(1, used[0]):
        if levels[node]:
            rows = node_rows if levels[node] > 1 else leaf_rows
            for child in range(_BRANCHES):
                nodes[node_rows[node], child] = rows[nodes[node, child]]
            nodes[node_rows[node], _BRANCHES] = 0
    for particle in range(len(roots)):
        roots[particle] = node_rows[roots[particle]]
    return live
