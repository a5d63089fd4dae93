"""The kinds of data that a config can name, and the keys of each."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from .._checks import choose
from .._rules import Behaviour
from .partitions import SCHEMES

Column = int | str  # a name in any letter case, or a position from 0; −1 is the last
Several = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Spelled = BeforeValidator(lambda s: {"tab": "\t", "\\t": "\t", "space": " "}.get(str(s), s))
Scheme = Annotated[str, BeforeValidator(lambda name: choose("partition", name, SCHEMES))]
Share = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True, kw_only=True)
class Source:
    """The keys that all data but `text` takes.

    Attributes:
        partition: How rows are shared out if the data does not say: `iid` at random, `sorted` by
            label, or `dirichlet`. No agent is left empty.
        alpha: Of the `dirichlet` partition. Smaller values make the shards more unlike.
        test_fraction: The share of rows that is held out for testing, if there is no test set.
        validation_fraction: The share of each agent's training rows that is held out to choose the
            best model.
        standardize: Scale inputs by the mean and deviation of all training rows. Your own `Dataset`
            is left as it is.
    """

    partition: Scheme = "iid"
    alpha: Annotated[float, Field(gt=0)] = 0.1
    test_fraction: Share = 0.2
    validation_fraction: Share | None = None
    standardize: bool = True


@dataclass(frozen=True, kw_only=True)
class Bundled(Source):
    """A data set that comes with scikit-learn."""


@dataclass(frozen=True, kw_only=True)
class Images(Source):
    """A data set of torchvision, such as `FashionMNIST`, `CIFAR10` or `ImageFolder`.

    Attributes:
        root: The folder where its files are, or go.
        download: Fetch the files if they are missing. One process on each machine does so.
        augment: Shift images at random, and mirror those that are not characters. By default this
            is done to colour images.
        size: Resize and crop each image to a square of this side. `ImageFolder` has 64 by default.
        split: The form of a set, such as EMNIST, that comes in several.
    """

    root: Path = Path("data")
    download: bool = True
    augment: bool | None = None
    size: Annotated[int, Field(ge=1, le=4096)] | None = None
    split: str | None = None


@dataclass(frozen=True, kw_only=True)
class Tables(Source):
    """Your own tables, or folders of images. Give `file` or `files` in place of `name`.

    Attributes:
        file: One table, whose rows are shared out among the agents.
        files: A table for each agent, as in `shards/{agent}.csv`, where `{agent}` is its number and
            `{node}` its name. The only agent on a machine needs neither.
        test_file: One table of test rows that all processes hold, in place of `test_fraction`.
        test_files: A table of test rows for each agent, beside `files`.
        min_count: With `files`, how many of a site's rows must have a category or label for it to
            be named to the others. By default 5.
        categories: The values of columns that everyone may know, as in `{ward: [east, west]}`.
        target: The column to predict, by its name in any letter case or its position from 0. By
            default it is the last. `grade > 0`, or the like with `>=`, `<` or `<=`, makes two
            classes.
        event: For `logistic` and `cox`, the target's value that counts as the event. By default
            it is the higher code, TRUE or yes, and for `logistic` else the later text.
        columns: The inputs, in place of listing all others in `drop`. No other column is read, so
            the sites' files may differ in those.
        text: The column of text that a pretrained model reads. With no `target`, the model learns
            to predict the text's next token.
        max_tokens: The length at which a text is cut. By default 128, or the model's limit if that
            is less.
        size: The side of the square to which the images in folders are cut. By default 64.
        agent_column: The column that says who owns each row: the graph's node names, or as many
            different values as there are agents.
        group: The column that tells which rows belong together, such as a patient's number. They
            stay on one side of every split, and count once for `min_count`. It is no input.
        time: For `loss: cox`, the column of times. The target then says whether the event came.
        exposure: For `loss: poisson`, the column of the time or size over which a row was counted.
        reference: For `train.coefficients`, the level of each column of categories with which its
            others are compared, as in `{ward: east}`. By default it is the commonest.
        test_sites: The sites whose rows are all for testing.
        drop: Columns to leave out.
        categorical: Columns to one-hot encode although they hold numbers.
        missing: What to do with a missing value: stop, `drop` its row, or `fill` in the training
            mean. A missing target is never filled.
        missing_values: Further spellings of a missing value, besides empty, `NA`, `N/A`, `NaN`,
            `null` and `?`. Those of one column are given as in `{chol: [0]}`.
        header: Whether the first row names the columns, for a file that leaves it unclear.
        separator: The character between cells, or `tab` or `space`, for a file that leaves it
            unclear.
        decimal: The decimal mark, for a file that leaves it unclear.
        encoding: The code page, such as `cp1251`, if the file is not UTF-8 or UTF-16.
        features: The width of LIBSVM data, if it is more than the files show.
        sheet: The sheet of a workbook, by name or from 0. By default it is the first with a table.
        sparse: Whether LIBSVM data stays sparse. By default it does if it is large.
        memory_limit_gb: The most that one process's table may take, at 8 bytes a cell.
    """

    file: Path | None = None
    files: Path | None = None
    test_file: Path | None = None
    test_files: Path | None = None
    min_count: Annotated[int, Field(ge=1)] | None = None
    categories: dict[str, Annotated[list[Any], Several]] | None = None
    target: Column | None = None
    event: bool | int | float | str | None = None
    columns: Annotated[list[Column], Several] | None = None
    text: Column | None = None
    max_tokens: Annotated[int, Field(ge=2)] | None = None
    size: Annotated[int, Field(ge=1, le=4096)] | None = None
    agent_column: Column | None = None
    group: Column | None = None
    time: Column | None = None
    exposure: Column | None = None
    reference: dict[str, Any] | None = None
    test_sites: Annotated[list[str | int], Several] | None = None
    drop: Annotated[list[Column], Several] = field(default_factory=list)
    categorical: Annotated[list[Column], Several] = field(default_factory=list)
    missing: Literal["error", "drop", "fill"] = "error"
    missing_values: Annotated[list[Any], Several] = field(default_factory=list)
    header: bool | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1), Spelled] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    features: Annotated[int, Field(ge=1)] | None = None
    sheet: str | int | None = None
    sparse: bool | None = None
    memory_limit_gb: Annotated[float, Field(gt=0)] = 4.0


class CodesReplaced(Tables):
    """For a run before `Behaviour.DECLARED_CODES`."""


class UntypedTables(CodesReplaced):
    """For a run before `Behaviour.TYPED_FILES`, which read a typed file as it would a CSV."""


class CellwiseParsing(Tables):
    """For a run with noisy statistics, in which no cell may decide how another is read.

    A reader takes each cell by itself. What it would otherwise guess from the cells can only make
    it refuse the file, and ask for the setting.
    """


class _EarlierCellwiseParsing(CellwiseParsing, CodesReplaced):
    pass


def for_rules(options: Tables, rules: int, is_exact: bool = True) -> Tables:
    """The options, as the class that tells the readers how a run of these rules reads a table."""
    if not Behaviour.MISSING_BY_COLUMN.holds(rules):
        of_all = [value for value in options.missing_values if not isinstance(value, dict)]
        options = replace(options, missing_values=of_all)
    keeps_codes = Behaviour.DECLARED_CODES.holds(rules)
    if not is_exact and Behaviour.CELLS_APART.holds(rules):
        return (CellwiseParsing if keeps_codes else _EarlierCellwiseParsing)(**vars(options))
    if not Behaviour.TYPED_FILES.holds(rules):
        return UntypedTables(**vars(options))
    return options if keeps_codes else CodesReplaced(**vars(options))


@dataclass(frozen=True, kw_only=True)
class Texts:
    """Plain text for a language model of your own, which maps `[batch, context]` bytes to `[batch,
    context, 256]` scores for the next byte, as `models/language_model.py` does.

    Attributes:
        files: A text file for each agent, where `{agent}` is its number and `{node}` its name.
        context: The bytes in one example.
        test_fraction: The share at the end of each file that is held out for testing.
        validation_fraction: The share of the rest that is held out to choose the best model.
        encoding: The code page, if the files are not UTF-8 or UTF-16.
    """

    files: Path
    context: Annotated[int, Field(ge=1, le=2**16)] = 64
    test_fraction: Share = 0.05
    validation_fraction: Share | None = None
    encoding: str | None = None
