"""Finding, or fetching, the files of torchvision's data sets."""

import contextlib
import functools
import inspect
import io
import re
import socket
import warnings
from pathlib import Path
from typing import Any

from .._checks import listing
from ..errors import InputError
from ..files import disk
from .image_files import FOLDER_SIZE, images_under, open_image
from .options import Images

_DOWNLOAD_SILENCE = 30.0
_SPLITS = ("train(ing)?", "test(ing)?", "val(id(ation)?)?|dev|eval(uation)?")
_HELD_OUT_AS_VAL = ("Imagenette", "ImageNet", "Places365")
_PARTLY_GREY = ("Caltech101", "Caltech256")
_NEED_SPLIT = {"EMNIST": "byclass, bymerge, balanced, letters, digits, mnist"}
_WITHOUT_CLASSES = ("SBU", "CelebA", "CocoCaptions", "CocoDetection", "VOCDetection", "WIDERFace")


def open_sets(
    name: str, options: Images, exact_splits: bool = False, transform: Any = None
) -> list[Any]:
    """The training set, and the test set if there is one. `transform` replaces the usual one."""
    from torchvision import datasets, transforms

    size = options.size or (FOLDER_SIZE if name == "ImageFolder" else None)
    steps = [transforms.Resize(size), transforms.CenterCrop(size)] if size else []
    steps += [lambda image: image.convert("RGB")] * (name in _PARTLY_GREY)
    transform = transform or transforms.Compose([*steps, transforms.PILToTensor()])
    kind, root = getattr(datasets, name), options.root
    if name == "ImageFolder":
        return _open_folders(kind, root, transform, exact_splits)
    if name in _WITHOUT_CLASSES:
        raise InputError(f"{name} has no class per image. Wrap it in a Dataset of your own.")
    if name in _NEED_SPLIT and not options.split:
        raise InputError(
            f"{name} comes in several forms. Set data.split to one of {_NEED_SPLIT[name]}."
        )
    if name == "FakeData":
        return [kind(transform=transform)]
    takes = {key for base in kind.__mro__[:-2] for key in inspect.signature(base).parameters}
    forms: list[dict[str, Any]] = [{}]
    if "train" in takes:
        forms = [
            {"train": t, **({"split": options.split} if options.split else {})} for t in (1, 0)
        ]
    elif "split" in inspect.signature(kind).parameters:
        usual = inspect.signature(kind).parameters["split"].default
        usual = usual if str(usual).startswith("train-") else "train"
        held_out = "val" if name in _HELD_OUT_AS_VAL else "test"
        forms = [{"split": options.split or usual}, {"split": held_out}]
    build = functools.partial(kind, str(root), transform=transform)
    try:
        with contextlib.suppress(RuntimeError, OSError):
            offline = {"download": False} if "download" in takes else {}  # not every set's default
            return [build(**form, **offline) for form in forms]
        if not (options.download and "download" in takes):
            raise InputError(
                f"{name} is not in {root}, and is not downloaded. {_files(kind, root)}"
            )
        return _download(build, forms, root)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"torchvision's {name} needs other arguments: {error}. Set data.split, or wrap it in a "
            "Dataset of your own."
        ) from error
    except (RuntimeError, OSError) as error:
        raise InputError(
            f"{name} could not be downloaded: {error}\n{_files(kind, root)}"
        ) from error


def _download(build: Any, forms: list[dict[str, Any]], root: Path) -> list[Any]:
    """The first rank of a machine to get the lock downloads; the others then find the files."""
    root.mkdir(parents=True, exist_ok=True)
    patience = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_DOWNLOAD_SILENCE)
    try:
        with disk.lock_for(root / ".download.lock"), contextlib.redirect_stdout(io.StringIO()):
            return [build(**form, download=True) for form in forms]
    finally:
        socket.setdefaulttimeout(patience)


def _files(kind: Any, root: Path) -> str:
    if hasattr(kind, "resources") and isinstance(kind.resources, list):
        files = listing(Path(file).stem for file, _ in kind.resources)
        return f"Put the unpacked files {files} in {root / kind.__name__ / 'raw'}."
    if hasattr(kind, "base_folder") and hasattr(kind, "filename"):
        return f"Unpack {kind.filename} in {root}, so that {root / kind.base_folder} exists."
    return f"Put its files under {root}, as torchvision.datasets.{kind.__name__} describes."


def _open_folders(kind: Any, root: Path, transform: Any, exact_splits: bool) -> list[Any]:
    exact = [root / name for name in ("train", "test", "val") if (root / name).is_dir()]
    as_named = root / "train" in exact and (exact_splits or exact[1:])
    folders = exact[:2] if as_named else _split_folders(root)
    shown = [set(images_under(folder)) if folder.is_dir() else set() for folder in folders]
    held = [
        {path.relative_to(folder).parts[0] for path in own if path.parent != folder}
        for folder, own in zip(folders, shown, strict=True)
    ]
    if not held[0]:
        raise InputError(f"ImageFolder needs a folder per class, in {root} or {root / 'train'}.")
    if odd := sorted(held[-1] - held[0]):
        raise InputError(
            f"{folders[0]} and {folders[-1]} differ in the classes {listing(odd)}. Match them."
        )
    classes = sorted(held[0])

    def open_folder(folder: Path, files: set[Path]) -> Any:
        class Shown(kind):
            def find_classes(self, directory: Any) -> Any:
                return classes, {name: number for number, name in enumerate(classes)}

        is_shown = lambda path: Path(path) in files  # noqa: E731
        return Shown(str(folder), transform, None, open_image, is_shown, allow_empty=True)

    return list(map(open_folder, folders, shown))


def _split_folders(root: Path) -> list[Path]:
    """The training folder and the test folder, or just `root` if it holds the classes."""
    inside = sorted(path for path in root.glob("*") if path.is_dir())
    train, test, valid = (
        [path for path in inside if _names_split(path, spelling)] for spelling in _SPLITS
    )
    if not train:
        return [root]
    train = [path for path in train if path.name == "train"] or train
    if len(train) > 1 or len(test) > 1:
        raise InputError(
            f"{root} has the folders {listing(p.name for p in train + test)}. Keep one for "
            "training and one for testing."
        )
    used = [*train, *(test + valid)[:1]]
    if unused := [path.name for path in inside if path not in used and path.name[0] not in "._"]:
        warnings.warn(
            f"Of {root}, only {listing(p.name for p in used)} are used, and not {listing(unused)}.",
            stacklevel=2,
        )
    return used


def _names_split(folder: Path, spelling: str) -> bool:
    """A class may be called "train" too, but its folder holds images and no further folders."""
    named = re.fullmatch(
        rf"(.*[-_ ])?({spelling})([-_ ].*|set|data|\d*)", folder.name, re.IGNORECASE
    )
    return bool(named) and any(path.is_dir() and path.name[0] != "." for path in folder.iterdir())
