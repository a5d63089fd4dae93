"""Defaults that have changed between releases. A stored run keeps those that it began with.

`run.json` holds the number of a run's rules. To change a default, raise `RULES` and add a member.
"""

import enum

RULES = 5


class Behaviour(enum.Enum):
    """Each has the first rules under which it holds, and what a run did before them."""

    BALANCED_DIGRAPHS = 2, "A digraph had out-degree weights."
    TUNED_STEPS = 2, "All columns and agents had one step, and large graphs a cautious θ and ε."
    SPARSE_FILES = 2, "Sparse files were made dense."
    MATCHED_TEST_LABELS = 2, "A test file's labels were taken as written."
    NAMED_IMAGE_SPLITS = 2, "An image folder's splits were known only as train, test and val."
    RARE_VALUES_STAY = 3, "A site named all of its categories, labels and largest cells."
    TYPED_FILES = 3, "A typed file was read as a CSV is."
    STEP_FROM_DATA = 3, "A linear model ran at the built-in step, momentum and batch size."
    CELLS_APART = 4, "Noisy statistics came with tables that were read as for exact ones."
    MISSING_BY_COLUMN = 4, "The missing values of one column were ignored."
    FOLDERS_AS_SHOWN = (
        4,
        "Grey images in folders were mirrored, and numbers as names were not read.",
    )
    SCALED_QUANTITIES = (
        4,
        "A model with its own preprocessing learned a quantity as it was written.",
    )
    DECLARED_CODES = (
        5,
        "Labels took the place of codes in each file by itself, data.encoding overruled a file's "
        "own, and a quoted cell could lose a space.",
    )
    SCALED_BY_FITTED_ROWS = (
        5,
        "Scaling counted the validation rows, and under secure left out a site's one or two cells.",
    )
    GUARDED_STEP = 5, "lr: auto kept its first step, however the user's objective bent later."

    def holds(self, rules: int) -> bool:
        return rules >= self.value[0]

    @property
    def rules_before(self) -> int:
        return self.value[0] - 1
