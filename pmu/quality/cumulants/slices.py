"""One-dimensional slices of the cumulants of orders 2 to 5, and the choice of their lag.

With y(n) = x(n + lag), the signal taken as zero-mean, and <> the average over the window:
C2 = <xy>, C3 = <xy^2>, C4 = <xy^3> - 3 <xy> <y^2>, and C5 = <xy^4> - 4 <xy> <y^3> - 6 <xy^2> <y^2>.
"""

from collections.abc import Iterable

import numpy as np

from protocol.kernels import Doubles, Flags, Integers, vector_kernel

ORDERS = (2, 3, 4, 5)


def cumulants(records: Doubles) -> Doubles:
    """At lag 0, which is all that the detector and the classifier use. Shaped (records, orders)."""
    return slices(records, [0])[:, 0]


def slices(records: Doubles, lags: Iterable[int], circular: bool = True) -> Doubles:
    """Shaped (records, lags, orders). The thesis wraps y round the window; otherwise the window is cut short."""
    records, shifts = np.array(records, np.float64, order="C", ndmin=2), np.array(list(lags), np.int64)
    size = records.shape[1]
    if records.ndim != 2 or not len(shifts) or shifts.min() < 0 or shifts.max() >= size:
        raise ValueError(f"expected rows of samples and lags from 0 to {size - 1}")
    out = np.empty((len(records), len(shifts), len(ORDERS)))
    if circular:
        records = np.hstack([records, records[:, : shifts.max()]])
    _slices(records, shifts, size, out)
    return out


@vector_kernel
def _slices(records: Doubles, lags: Integers, size: int, out: Doubles) -> None:
    for row in range(len(records)):
        for column in range(len(lags)):
            xs, ys = records[row], records[row, lags[column] :]
            count = min(size, len(ys))
            xy = xy2 = xy3 = xy4 = y2 = y3 = 0.0
            for n in range(count):
                product, y = xs[n] * ys[n], ys[n]
                square = y * y
                xy, xy2, xy3, xy4 = xy + product, xy2 + product * y, xy3 + product * square, xy4 + product * square * y
                y2, y3 = y2 + square, y3 + square * y
            xy, xy2, xy3, xy4, y2, y3 = xy / count, xy2 / count, xy3 / count, xy4 / count, y2 / count, y3 / count
            out[row, column, 0] = xy
            out[row, column, 1] = xy2
            out[row, column, 2] = xy3 - 3 * xy * y2
            out[row, column, 3] = xy4 - 4 * xy * y3 - 6 * xy2 * y2


def merit(features: Doubles, members: Flags) -> Doubles:
    """For each lag of ``slices``, how well its cumulants tell one class from the rest (the thesis's eq. 3.4).

    It rises with their mean correlation with the class, and falls with their mean correlation with each other.
    """
    count, _, orders = features.shape
    scores = (features - features.mean(0)) / features.std(0)
    truth = (members - members.mean()) / members.std()
    with_class = abs(np.einsum("r,rlo->lo", truth, scores)).mean(1) / count
    pairs = abs(np.einsum("rlo,rlp->lop", scores, scores)) / count
    with_each_other = (pairs.sum((1, 2)) - orders) / (orders * (orders - 1))
    return np.asarray(orders * with_class / np.sqrt(orders + orders * (orders - 1) * with_each_other))


def fisher_ratio(features: Doubles, members: Flags) -> Doubles:
    """For each lag and order, the squared distance between the two classes' means over their summed variances."""
    inside, outside = features[members], features[~members]
    return np.asarray((inside.mean(0) - outside.mean(0)) ** 2 / (inside.var(0) + outside.var(0)))
