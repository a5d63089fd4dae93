"""The data that a config names, loaded in the way of its kind."""

import scipy.sparse as sp

from ...config import Choice, Config
from ...config.keys import keys_of
from ...data import options
from ...data.datasets import load_arrays, load_bundled, load_dataset
from ...data.images import load_images
from ...data.loaded import Loaded, Request, checksum, seed_everything
from ...data.tables import load_matrices, load_tables
from ...data.texts import load_texts
from ...data.validation import with_validation
from ...errors import InputError
from ...network import Cause, Network, Summary


def load_data(config: Config, network: Network, request: Request) -> Loaded:
    choice = config.data
    assert choice is not None
    data = _own(choice, network, request) if choice.is_code else _named(choice, network, request)
    data.shared_checksum = data.shared_checksum or checksum(repr(data.shared))
    if not request.statistics.is_exact:  # a checksum would confirm a guess of a row
        data.shared = [[rows, "0"] for rows, _ in data.shared]
    copies = [
        "; ".join(f"{rows:,} rows with checksum {checksum}" for rows, checksum in copy)
        for copy in network.ranks.values(Summary.CHECKSUMS, data.shared)
    ]
    usual = max(copies, key=copies.count)
    for rank in (rank for rank, copy in enumerate(copies) if copy != usual):
        raise InputError(
            f"The ranks' copies of the data differ: rank {rank} has {copies[rank]}, but rank "
            f"{copies.index(usual)} has {usual}. Give every machine the same data, or each agent "
            "its own files with data.files and data.test_files."
        )
    if fraction := config.data_keys.get("validation_fraction"):
        data = with_validation(data, fraction, network.local, request)
    data.has_exact_statistics = request.statistics.is_exact
    request.statistics.finish(data, request)
    return data


def _own(choice: Choice, network: Network, request: Request) -> Loaded:
    with network.ranks.together(Cause.DATA):
        parts = (True, False) if "train" in keys_of(choice.target)[0] else (True,)
        seed_everything(request.seed)
        sets = [choice.build(train=part) for part in parts]
        if not (isinstance(sets[0], tuple) and len(sets[0]) == 2):
            return load_dataset(sets, choice.shared, network, request)
        if not sp.issparse(sets[0][0]):
            return load_arrays(sets, choice.shared, network, request)
    return load_matrices(sets, choice.shared, network, request)


def _named(choice: Choice, network: Network, request: Request) -> Loaded:
    source = choice.build()
    if isinstance(source, options.Texts):
        return load_texts(source, network, request)
    if isinstance(source, options.Tables):
        return load_tables(source, network, request)
    assert choice.name is not None
    if isinstance(source, options.Images):
        return load_images(choice.name, source, network, request)
    return load_bundled(choice.name, source, network, request)
