"""k-medoids (Kaufman and Rousseeuw, 1990): clustering whose centres are samples themselves."""

import numpy as np

_ROUNDS = 8


def k_medians(vectors: np.ndarray, count: int, clash: np.ndarray) -> np.ndarray:
    """The numbers of up to `count` vectors, for the least sum of distances from all to the nearest.

    No two of them `clash`. They are added greedily, and then each moves to its cluster's middle.

    >>> k_medians(np.array([[0], [1], [2], [10], [11], [19]]), 2, np.eye(6, dtype=bool)).tolist()
    [1, 4]
    """
    centred = vectors - vectors.mean(0)
    distances = np.sqrt(squared_distances(centred, centred))
    chosen: list[int] = []
    nearest, barred = np.full(len(vectors), np.inf, np.float32), np.zeros(len(vectors), bool)
    while len(chosen) < count and not barred.all():
        totals = np.minimum(distances, nearest).sum(1)
        chosen.append(best := int(np.argmin(np.where(barred, np.inf, totals))))
        nearest, barred = np.minimum(nearest, distances[best]), barred | clash[best]

    centres = np.array(chosen)
    for _ in range(_ROUNDS):
        before, clusters = centres.copy(), np.argmin(distances[centres], axis=0)
        for number in np.unique(clusters):
            members = np.flatnonzero(clusters == number)
            free = members[~clash[np.ix_(np.delete(centres, number), members)].any(0)]
            options = np.append(centres[number], free)
            centres[number] = options[np.argmin(distances[np.ix_(options, members)].sum(1))]
        if (centres == before).all():
            break
    return centres


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between all pairs of rows. Sizes change with every call, so JAX would compile each time."""
    distances = (-2 * first) @ second.T
    distances += np.sum(first**2, axis=1)[:, None]
    distances += np.sum(second**2, axis=1)
    return distances.clip(0, out=distances)
