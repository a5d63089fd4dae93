"""Counts the pairs of rows that a score orders rightly, by sorting."""

import numpy as np


def ordered_pairs(keys: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, of the rows with a larger key: how many score lower, and how many there are.

    An equal score counts as a half. It takes one pass over the rows for each bit of a score's rank.
    """
    ranks, order = np.unique(scores, return_inverse=True)[1], np.argsort(-keys, kind="stable")
    larger = np.searchsorted(-keys[order], -keys)
    # Of each row's larger ones, those from `start` to `stop` in `others` share its bits so far.
    others, start, stop, lower = ranks[order], 0 * larger, larger, 0 * larger
    for bit in reversed(range(int(ranks.max(initial=0)).bit_length())):
        is_clear, is_set = (others >> bit) & 1 == 0, (ranks >> bit) & 1 == 1
        clear = np.concatenate([[0], is_clear.cumsum()])
        lower = lower + is_set * (clear[stop] - clear[start])
        start, stop = (
            np.where(is_set, clear[-1] + end - clear[end], clear[end]) for end in (start, stop)
        )
        others = np.concatenate([others[is_clear], others[~is_clear]])
    return lower + (stop - start) / 2, larger


def pairs_of_each(keys: np.ndarray, scores: np.ndarray, event: np.ndarray) -> np.ndarray:
    """For each row, its rightly ordered pairs and all of its pairs, as their earlier or later row.

    A pair is an event and a row with a larger key.
    """
    as_earlier = event * np.stack(ordered_pairs(keys, scores))
    # Counted with a second copy of the events and without it, the difference is theirs alone.
    doubled = (np.append(-own, -own[event > 0]) for own in (keys, scores))
    with_copies = np.stack(ordered_pairs(*doubled))[:, : len(keys)]
    return as_earlier + with_copies - np.stack(ordered_pairs(-keys, -scores))
