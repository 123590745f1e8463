"""Which entries of a symmetric matrix H are not 0, found from its products with a few directions.

Columns that share no row can be read from one product with their sum. Such a group is a **colour**
(Coleman and Moré 1983). A chain of any length has three.

A few rows may be nearly full, as that of a mean is. They would give every column a colour of its
own, so they are set apart as the **border**, and are read from their own columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError

# Beyond this many entries, one Hessian takes seconds and a search takes hours.
MOST_ENTRIES = 1_500_000

# Multiplies H by each row of a (direction, latent) array.
Multiply = Callable[[Floats], Floats]


class Sparsity(NamedTuple):
    """One triangle. Its entry k is ``(directions @ H)[colours[columns[k]], rows[k]]``."""

    rows: Integers  # (entry,)
    columns: Integers  # (entry,)
    colours: Integers  # (latent,)
    is_border: np.ndarray  # (latent,)

    @property
    def directions(self) -> Floats:
        """The sum of each colour's unit vectors, as (colour, latent)."""
        return 1.0 * (self.colours == np.arange(self.colours.max(initial=0) + 1)[:, None])


def find_sparsity(multiply: Multiply, size: int, rng: np.random.Generator) -> Sparsity:
    """Halve blocks of columns, until it is known which single columns each row has.

    It starts with all columns as one block. Each round colours the blocks, and multiplies by
    random weights on each half of each colour. A chain takes about 6 log2(size) products.
    """
    rows, blocks = np.arange(size), np.zeros(size, int)  # each row has entries in its blocks
    is_border = np.zeros(size, bool)
    for level in reversed(range(max(size - 1, 0).bit_length())):
        colours = _colours(rows, blocks, count=(size >> level + 1) + 1)
        half_of_column = np.arange(size) >> level
        probe_of_column = 2 * colours[half_of_column // 2] + half_of_column % 2
        directions = np.zeros((2 * colours.max() + 2, size))
        directions[probe_of_column, np.arange(size)] = rng.uniform(1, 2, size) * ~is_border
        is_hit = multiply(directions) != 0

        rows, blocks = np.repeat(rows, 2), (2 * blocks[:, None] + [0, 1]).ravel()
        keep = is_hit[2 * colours[blocks // 2] + blocks % 2, rows]
        is_border |= _fullest(np.bincount(rows[keep], minlength=size))
        keep &= ~is_border[rows]
        rows, blocks = rows[keep], blocks[keep]
        _check_size(rows.size + 2 * size * is_border.sum(), size)
    return _with_border(rows, blocks, is_border)


def _colours(rows: Integers, columns: Integers, count: int) -> Integers:
    """Give each column in turn the first colour that none of its rows has yet."""
    size = rows.max(initial=0) + 1
    by_column = scipy.sparse.csc_array((np.ones(rows.size), (rows, columns)), shape=(size, count))
    in_row = [0] * size  # the colours of each row, as the bits of a number
    colours = np.zeros(count, int)
    for column, its_rows in enumerate(np.split(by_column.indices, by_column.indptr[1:-1])):
        taken = 0
        for row in its_rows.tolist():
            taken |= in_row[row]
        first_free = ~taken & (taken + 1)
        for row in its_rows.tolist():
            in_row[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return colours


def _fullest(counts: Integers) -> np.ndarray:
    """Choose rows for the border. Each costs a colour, and the fullest other row sets the rest."""
    order = np.argsort(-counts, kind="stable")
    colours = np.arange(counts.size) + counts[order]
    chosen = np.zeros(counts.size, bool)
    if 2 * colours.min() < colours[0]:
        chosen[order[: colours.argmin()]] = True
    return chosen


def _with_border(rows: Integers, columns: Integers, is_border: np.ndarray) -> Sparsity:
    """Keep one triangle of the inner entries, and add every entry of the border's columns."""
    size, border = is_border.size, np.flatnonzero(is_border)
    inner = np.flatnonzero(~is_border)
    keep = ~is_border[columns]
    # Rounding may leave an entry on one side of the diagonal only.
    pairs = np.r_[rows[keep], columns[keep], inner] * size + np.r_[columns[keep], rows[keep], inner]
    rows, columns = np.divmod(np.unique(pairs), max(size, 1))
    colours = _colours(rows, columns, count=size) if size else np.empty(0, int)
    colours[border] = colours.max(initial=0) + 1 + np.arange(border.size)

    is_upper = rows <= columns
    of_border, positions = np.nonzero(~is_border[:, None] | (np.arange(size)[:, None] <= border))
    return Sparsity(
        rows=np.r_[rows[is_upper], of_border],
        columns=np.r_[columns[is_upper], border[positions]],
        colours=colours,
        is_border=is_border,
    )


def _check_size(entries: int, size: int) -> None:
    if entries > MOST_ENTRIES:
        raise DataError(
            f"This model's {size:,} latent values depend on too many of one another for its "
            "likelihood to be computed. Fit it by bayes, or by clone for maximum likelihood. In "
            "a model of your own, each state should be drawn given the one before, and not be "
            "summed from shocks."
        )
