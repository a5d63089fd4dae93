"""Image files, one by one and in a folder for each class."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import InputError, SiteWarning

FOLDER_SIZE = 64
MAX_CACHED_BYTES = 2**31  # larger sets are decoded batch by batch


def images_under(folder: Path) -> list[Path]:
    """Without hidden ones, such as those that macOS and Jupyter leave."""
    from torchvision.datasets.folder import is_image_file

    def is_shown(path: Path) -> bool:
        return not any(
            part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts
        )

    inside = (own for entry in folder.iterdir() for own in (entry, *entry.rglob("*")))
    found = sorted(path for path in inside if is_image_file(path.name) and is_shown(path))
    if not found:
        raise InputError(f"{folder} holds no images. Check the path.")
    return found


def open_image(path: Path | str, decodes: bool = True) -> Any:
    from PIL import Image

    try:
        with Image.open(path) as image:
            if image.mode.startswith(("I", "F")):
                warnings.warn(
                    "Some images have more than 8 bits a pixel, and all of their values above 255 "
                    "turn white. Scale them to 8 bits first.",
                    SiteWarning,
                    stacklevel=1,
                )
            return image.convert("RGB") if decodes else None
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image: {error}. Remove it.") from error


def square_pixels(image: Any, side: int) -> Tensor:
    from torchvision.transforms import functional

    return functional.pil_to_tensor(functional.center_crop(functional.resize(image, side), side))


@dataclasses.dataclass
class ImageFiles:
    """A `Dataset` whose labels are kept elsewhere."""

    paths: Sequence[Any]
    transform: Callable[[Any], Tensor]

    def __getitem__(self, item: int) -> tuple[Tensor, int]:
        return self.transform(open_image(self.paths[item])), 0
