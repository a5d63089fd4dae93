"""Combinations of the columns in which the Hessian is the identity, whatever their scales.

Sums of products square a table's condition. So the sites apply each combination to their own rows,
and add up the products anew, until what is left of each column is known to full precision.
"""

import numpy as np

_RELIABLE = 1e-8  # the share of a column's curvature that must be left, for it to be known at once
_LEAST_OF_SPREAD = 1e-7  # of a column's deviation; with less left, it follows from earlier ones
_LEAST_OF_SIZE = 1e-13  # of its root mean square, which is its rounding


class Basis:
    """Column k of `matrix` combines the k-th input with earlier ones.

    Attributes:
        repeats: A mask of the inputs that are constant or follow from earlier ones.
    """

    def __init__(self, rows: float, sums: np.ndarray, squares: np.ndarray) -> None:
        size = np.sqrt(squares / rows)
        spread = np.sqrt((squares / rows - (sums / rows) ** 2).clip(0))
        self._least = np.maximum(_LEAST_OF_SPREAD * spread, _LEAST_OF_SIZE * size)
        self.repeats = size == 0
        self.matrix = np.diag(np.divide(1, size, out=0 * size, where=size > 0))

    def refine(self, gram: np.ndarray) -> tuple[np.ndarray, bool]:
        """From the weighted mean products of the combinations so far.

        Returns what was multiplied into `matrix`, and whether that has settled.
        """
        left, change, has_settled = gram.copy(), np.eye(len(gram)), True
        for k, whole in enumerate(np.diag(gram)):
            rest = max(left[k, k], 1e-16 * whole, 0)
            if self.repeats[k] or rest**0.5 <= self._least[k] * self.matrix[k, k]:
                self.repeats[k], change[:, k] = True, 0
                continue
            if rest > _RELIABLE * whole:
                shares = left[k, k + 1 :] / rest
                change[:, k + 1 :] -= np.outer(change[:, k], shares)
                left[k + 1 :, k + 1 :] -= np.outer(left[k + 1 :, k], shares)
            else:  # rounding must not pass from it to the later ones
                has_settled = False
            change[:, k] /= rest**0.5
        self.matrix = self.matrix @ change
        return change, has_settled
