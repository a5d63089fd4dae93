"""Random numbers that depend on a key and an agent, and not on where the agent is placed."""

import functools

import numpy as np

_MOST_DRAWN = 2**17  # entries of a row; a longer one is read from a table
_TABLE = 2**18


def derive_seed(*key: int) -> int:
    return int(np.random.SeedSequence(key).generate_state(1, np.uint64)[0] >> np.uint64(1))


def uniform_rows(key: tuple[int, ...], agents: range, width: int) -> np.ndarray:
    """Rows `agents` of an endless float32 matrix of uniform numbers in [0, 1)."""
    draws = (width + 1) // 2  # a 64-bit draw yields two numbers
    bits = np.random.PCG64(key)
    bits.advance(agents.start * draws)
    rows = np.random.Generator(bits).random((len(agents), 2 * draws), dtype=np.float32)
    return rows[:, :width]


def rounding_noise(key: tuple[int, ...], agents: range, width: int) -> np.ndarray:
    """`uniform_rows`, which the caller must not change, and faster for long rows.

    Those start at a random place in one shuffled grid, so each entry is still uniform.
    """
    if not _MOST_DRAWN < width <= _TABLE:
        return uniform_rows(key, agents, width)
    starts = (uniform_rows(key, agents, 1)[:, 0] * _TABLE).astype(int)
    rows = [_shuffled_grid()[start : start + width] for start in starts]
    return rows[0][None] if len(rows) == 1 else np.stack(rows)


@functools.cache
def _shuffled_grid() -> np.ndarray:
    """Twice over, so that a run may start anywhere."""
    grid = (np.random.default_rng(0).permutation(_TABLE) + 0.5) / _TABLE
    return np.tile(grid.astype(np.float32), 2)
