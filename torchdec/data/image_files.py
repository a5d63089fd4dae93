"""Image files, one by one and in a folder for each class."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import listing
from ..errors import InputError, SiteWarning

_FORMATS = ("JPEG", "GIF", "AVIF", "JPEG2000", "PPM")  # of Pillow, beyond torchvision's endings
_UNREAD = (
    ".heic",
    ".heif",
    ".avif",
    ".dcm",
    ".svg",
    ".nii",
    ".jxl",
    ".dng",
    ".cr2",
    ".nef",
    ".psd",
)
FOLDER_SIZE = 64
MAX_CACHED_BYTES = 2**31  # larger sets are decoded batch by batch


def images_under(folder: Path) -> list[Path]:
    """Without hidden ones, such as those that macOS and Jupyter leave."""
    from PIL import Image
    from torchvision.datasets.folder import is_image_file

    def is_shown(path: Path) -> bool:
        return not any(
            part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts
        )

    inside = (own for entry in folder.iterdir() for own in (entry, *entry.rglob("*")))
    files = sorted(path for path in inside if is_shown(path) and path.is_file())
    readable = {end for end, kind in Image.registered_extensions().items() if kind in _FORMATS}
    found = [path for path in files if is_image_file(path.name) or path.suffix.lower() in readable]
    if others := {path.suffix.lower() for path in set(files) - set(found)} & set(_UNREAD):
        warnings.warn(
            f"{folder} has files of the kind {listing(sorted(others))}, which are left out. "
            "Convert them to PNG.",
            SiteWarning,
            stacklevel=2,
        )
    if not found:
        raise InputError(f"{folder} holds no images. Check the path.")
    return found


def open_image(path: Path | str, decodes: bool = True) -> Any:
    """As a viewer shows it: upright, on white where it is clear, and with 16 bits cut to 8."""
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as stored:
            if not decodes:
                return None
            image: Any = ImageOps.exif_transpose(stored)
            if image.mode.startswith(("I", "F")):
                values = np.nan_to_num(np.asarray(image, float))
                is_share = image.mode == "F" and values.max() <= 1
                values *= 255 if is_share else 1 if image.mode == "F" else 1 / 257
                image = Image.fromarray(values.round().clip(0, 255).astype(np.uint8))
            if image.has_transparency_data:
                image = Image.alpha_composite(
                    Image.new("RGBA", image.size, "white"), image.convert("RGBA")
                )
            return image.convert("RGB")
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
