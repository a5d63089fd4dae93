"""The kinds of data that a config can name, and the keys of each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from .._checks import choose
from .partitions import SCHEMES

Column = int | str  # a name in any letter case, or a position from 0; −1 is the last
Several = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Spelled = BeforeValidator(lambda s: {"tab": "\t", "\\t": "\t", "space": " "}.get(str(s), s))
Scheme = Annotated[str, BeforeValidator(lambda name: choose("partition", name, SCHEMES))]
Share = Annotated[float, Field(ge=0, lt=1)]


@dataclass(frozen=True, kw_only=True)
class Source:
    partition: Scheme = "iid"  # how rows are shared out, unless the data says
    alpha: Annotated[float, Field(gt=0)] = 0.1  # of the dirichlet partition
    test_fraction: Share = 0.2  # held out, if there is no test set
    validation_fraction: Share | None = None  # of each agent's training rows, to choose a model
    standardize: bool = True  # by the pooled training mean and deviation


@dataclass(frozen=True, kw_only=True)
class Bundled(Source):
    """A data set that comes with scikit-learn."""


@dataclass(frozen=True, kw_only=True)
class Images(Source):
    """A torchvision data set."""

    root: Path = Path("data")  # where its files are, or go
    download: bool = True  # fetch the files if they are missing
    augment: bool | None = None  # random shifts and flips; by default for colour images
    size: Annotated[int, Field(ge=1, le=4096)] | None = None  # resize and crop to this square
    split: str | None = None  # for sets such as EMNIST that come in several forms


@dataclass(frozen=True, kw_only=True)
class Tables(Source):
    """CSV, TSV, JSON Lines, Parquet, Excel, ARFF, LEAF, LIBSVM or .npz files, or image folders."""

    file: Path | None = None  # one table for all agents
    files: Path | None = None  # one per agent: {agent} is its number, {node} its name
    test_file: Path | None = None  # in place of test_fraction
    test_files: Path | None = None  # one per agent, beside `files`
    min_count: Annotated[int, Field(ge=1)] | None = None  # rows from which a value is named; 5
    categories: dict[str, Annotated[list[Any], Several]] | None = None  # by column, known to all
    target: Column | None = None  # the column to predict; by default the last
    text: Column | None = None  # the column that a pretrained model reads
    max_tokens: Annotated[int, Field(ge=2)] | None = None  # of a text; 128
    size: Annotated[int, Field(ge=1, le=4096)] | None = None  # of the images in folders; 64
    agent_column: Column | None = None  # says which agent owns each row
    drop: Annotated[list[Column], Several] = field(default_factory=list)  # columns to leave out
    categorical: Annotated[list[Column], Several] = field(default_factory=list)  # to one-hot encode
    missing: Literal["error", "drop", "fill"] = "error"  # what to do with missing values
    missing_values: Annotated[list[Any], Several] = field(default_factory=list)  # more than NA, ?
    header: bool | None = None  # whether the first row names the columns
    separator: Annotated[str, Field(min_length=1, max_length=1), Spelled] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None  # the code page, if not UTF-8 or UTF-16
    features: Annotated[int, Field(ge=1)] | None = None  # the width of LIBSVM files
    sheet: str | int | None = None  # of a workbook, by name or from 0; by default the first
    sparse: bool | None = None  # keep LIBSVM data sparse; by default if it is large
    memory_limit_gb: Annotated[float, Field(gt=0)] = 4.0  # for the table of a process


class UntypedTables(Tables):
    """For a run of rules 2 or before, which read a typed file's cells as it would a CSV's."""


def for_rules(options: Tables, rules: int) -> Tables:
    return options if rules > 2 else UntypedTables(**vars(options))


@dataclass(frozen=True, kw_only=True)
class Texts:
    """Text files, one per agent, in which each byte is predicted from those before it."""

    files: Path  # {agent} is an agent's number, {node} its name
    context: Annotated[int, Field(ge=1, le=2**16)] = 64  # bytes in an example
    test_fraction: Share = 0.05  # the end of each file
    validation_fraction: Share | None = None  # of the rest, to choose a model
    encoding: str | None = None  # the code page, if not UTF-8 or UTF-16
