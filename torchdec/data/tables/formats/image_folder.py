"""A folder of images with a folder for each class, as a table of paths and labels."""

from pathlib import Path

import numpy as np

from ....errors import InputError
from ...image_files import images_under, open_image
from ...options import Tables
from ..table import Table
from .typed_columns import TypedColumn, as_texts, from_columns

IMAGE = "image"


def parse(folder: Path, options: Tables) -> Table:
    files = images_under(folder)
    for file in files:
        if file.parent == folder:
            raise InputError(
                f"{folder} is a folder, so it is read as images, but {file.name} is in no folder "
                "of a class. Put each image into a folder that is named after its class."
            )
        open_image(file, decodes=False)
    labels = as_texts(file.relative_to(folder).parts[0] for file in files)
    if {"train", "test"} <= set(labels) or {"train", "val"} <= set(labels):
        raise InputError(
            f"{folder} holds a split and no classes. Name its train folder, and give the other as "
            "data.test_files or data.test_file."
        )
    columns = [TypedColumn(IMAGE, np.zeros(len(files))), TypedColumn("label", labels, True)]
    table = from_columns(folder, columns, options, "image")
    table.raw, table.notes = {0: np.array(list(map(str, files)), object)}, []
    return table
