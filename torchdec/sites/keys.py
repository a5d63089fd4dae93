"""A site's private key, which is made on its own machine and never leaves that machine."""

import os
import stat
from pathlib import Path

from ..errors import InputError
from .tools import run_tool


def key_folder() -> Path:
    """Under sudo it is still that of the user who made the key."""
    home = Path(os.path.expanduser(f"~{os.environ.get('SUDO_USER', '')}"))
    return Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config", "torchdec")


def key_path(folder: Path, name: str) -> Path:
    return folder.absolute() / f"{name}.key"


def make_key(path: Path) -> None:
    """An existing key is kept, since the other sites know its public half."""
    if path.exists():
        return
    secret = run_tool("wg", "genkey")
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secret + "\n")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Pass --keys.") from error


def public_key(path: Path) -> str:
    try:
        mode, secret = path.stat().st_mode, path.read_text()
    except OSError as error:
        raise InputError(
            f"The key {path} cannot be read: {error.strerror}. Make one with torchdec site new, or "
            "pass its folder as --keys."
        ) from error
    if stat.S_IMODE(mode) & 0o077:
        raise InputError(f"Other users can read {path}. Run: chmod 600 {path}")
    return run_tool("wg", "pubkey", given=secret)
