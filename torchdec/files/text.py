"""Opening the files that users bring: compression, encodings and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import warnings
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._checks import listing
from ..errors import InputError
from .foreign_formats import refuse_foreign

MAX_BYTES = 2**31

_COMPRESSED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d(1AY|\x17rE)": bz2, rb"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def suffix_of(path: Path) -> str:
    """The extension that names the format, under any that names a compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path.name.lower())).suffix


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """A file's content, unpacked if it is compressed."""
    too_large = f"{path} holds more than the limit of {limit:,} bytes. Split it, or use less of it."
    try:
        if path.stat().st_size > limit:
            raise InputError(too_large)
        data = path.read_bytes()
        for magic, module in _COMPRESSED.items():
            if re.match(magic, data):
                size = 0
                with module.open(io.BytesIO(data)) as stream:  # measured before it is kept
                    while size <= limit and (chunk := stream.read(2**22)):
                        size += len(chunk)
                if size > limit:
                    raise InputError(too_large)
                return module.decompress(data)
    except FileNotFoundError as error:
        raise InputError(f"There is no file {path}. Check the path.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
        raise InputError(f"{path} cannot be read: {cause}.") from error
    return data


def decode(
    data: bytes, path: Path, encoding: str | None = None, wanted: str = "a text file"
) -> str:
    """Text with `\\n` line ends and no byte-order mark."""
    refuse_foreign(data, path, wanted)
    chosen = _marked_encoding(data) or encoding or _declared_encoding(data) or _guess(data, path)
    try:
        text = data.decode(chosen)
    except LookupError as error:
        raise InputError(f"Unknown encoding {chosen!r}. Use a name such as cp1251.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is not text in {chosen}. Save the file as UTF-8, or give its "
            "encoding setting."
        ) from error
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} holds binary data, not text. Check the path.")
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def is_guessed_code_page(data: bytes) -> bool:
    """Whether `decode` would have to guess, since the bytes are neither UTF-8 nor marked."""
    return not _marked_encoding(data) and data.decode(errors="ignore").encode() != data


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:2000]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 4 and head[1 - offset :: 2].count(0) < 3:
            return name
    return None


def _declared_encoding(data: bytes) -> str | None:
    found = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", data)
    return found[1].decode() if found and not found[1].lower().startswith(b"utf") else None


def _guess(data: bytes, path: Path) -> str:
    try:
        data.decode()
    except UnicodeDecodeError:
        text = data.decode(errors="replace")
        if 2 * text.count("\ufffd") < len(text) - len(text.encode("ascii", "ignore")):
            return "utf-8"  # with a damaged byte, which decoding will point out
        if b"\0" not in data:
            warnings.warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If its names look wrong, "
                "give its encoding setting, such as cp1251.",
                stacklevel=2,
            )
        return "cp1252"
    return "utf-8"


def loose_name(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def warn_of_twins(names: Iterable[object], subject: str) -> None:
    """Names like Oak, OAK and "Oak." are probably one name, mistyped."""
    keys = {name: loose_name(name) for name in names if isinstance(name, str)}
    uses = Counter(keys.values())
    if twins := [repr(name) for name, key in keys.items() if uses[key] > 1]:
        warnings.warn(
            f"{subject} has names that are nearly alike, and count as different: {listing(twins)}.",
            stacklevel=2,
        )


def natural_key(name: object) -> list[tuple[int, str, str]]:
    """Orders names so that node10 comes after node9."""
    return [
        (len(part.lstrip("0")), part.lstrip("0"), part) if index % 2 else (0, part, "")
        for index, part in enumerate(re.split(r"([0-9]+)", str(name)))
    ]
