"""The oracle of anisotropic total variation on a grid, by maximum flows. It loads SciPy.

The dual norm of supplies that sum to zero is the least capacity at which the grid's edges can carry them. It is also
the largest ratio of a set's supply to the number of edges that leave it, and that set's indicator is the atom.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

Edges = tuple[np.ndarray, np.ndarray]  # the tail and the head of each
_CAPACITY = 2**26  # SciPy's flows are 32-bit integers, and a point supplies at most a capacity for each of its edges


def steepest_set(supplies: np.ndarray, shape: tuple[int, ...], edges: Edges) -> tuple[np.ndarray, float]:
    """For (points, signals) supplies, the best set's indicator over its perimeter, and a bound on its ratio.

    Dinkelbach's method: a minimum cut at the best ratio so far gives a better set, until the flow carries everything.
    """
    grid, atom, ratio = _Grid(shape, edges), np.zeros_like(supplies), 0.0
    signals = np.arange(supplies.shape[1])  # those that no flow has carried yet
    sets, loads = supplies > 0, grid.loads(np.zeros((len(grid.tails), len(signals))), supplies)
    while len(signals):
        perimeters = np.maximum((sets[grid.tails] != sets[grid.heads]).sum(0), 1)
        ratios = (supplies[:, signals] * sets).sum(0) / perimeters
        if not ratios[best := ratios.argmax()] > ratio:
            break
        atom[:], ratio = 0, ratios[best]
        atom[:, signals[best]] = sets[:, best] / perimeters[best]
        flows, sets = grid.carry(supplies[:, signals], ratio)
        loads[signals] = grid.loads(flows, supplies[:, signals])
        signals, sets = signals[sets.any(0)], sets[:, sets.any(0)]
    return atom, float(loads.max())


class _Grid:
    def __init__(self, shape: tuple[int, ...], edges: Edges) -> None:
        self.tails, self.heads = edges
        self.snake = np.arange(1)  # a path along edges through every point
        for side in shape[::-1]:
            self.snake = np.concatenate([i * len(self.snake) + self.snake[:: -1 if i % 2 else 1] for i in range(side)])
        numbers = np.arange(len(self.tails))
        signs = np.repeat([1.0, -1.0], len(numbers))
        self.outflow = sparse.csr_array((signs, (np.append(self.tails, self.heads), np.tile(numbers, 2))))

    def carry(self, supplies: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """A maximum flow (edges, signals) within about this level, and the points on the source's side of its cut."""
        (points, signals), unit = supplies.shape, level / _CAPACITY
        amounts = np.empty((points, signals))
        totals = np.rint(supplies[self.snake].cumsum(0) / unit)  # rounding the totals keeps errors from adding up
        amounts[self.snake] = np.diff(totals, axis=0, prepend=0).clip(-(2**30), 2**30)
        nodes = np.arange(amounts.size).reshape(amounts.shape)
        source, sink, tails, heads = nodes.size, nodes.size + 1, nodes[self.tails].ravel(), nodes[self.heads].ravel()
        starts = np.concatenate([tails, heads, np.where(amounts > 0, source, nodes).ravel()])
        ends = np.concatenate([heads, tails, np.where(amounts > 0, nodes, sink).ravel()])
        capacities = np.append(np.full(2 * len(tails), _CAPACITY + 2), np.abs(amounts)).astype(np.int32)
        graph = sparse.csr_array((capacities, (starts.astype(np.int32), ends.astype(np.int32))), (sink + 1, sink + 1))
        flow = maximum_flow(graph, source, sink).flow
        is_reached = np.zeros(sink + 1, bool)
        is_reached[breadth_first_order(graph > flow, source, return_predecessors=False)] = True
        return np.asarray(flow[tails, heads]).reshape(-1, signals) * unit, is_reached[:source].reshape(points, signals)

    def loads(self, flows: np.ndarray, supplies: np.ndarray) -> np.ndarray:
        """For each signal, a capacity that surely carries it: what these flows leave over can go along the snake."""
        left_over = (supplies - self.outflow @ flows)[self.snake].cumsum(0)
        return np.abs(flows).max(0) + np.abs(left_over).max(0)
