"""Running WireGuard's own tools."""

import shutil
import subprocess
import tempfile

from ..errors import InputError, TorchdecError


def run_tool(*words: str, given: str = "") -> str:
    if not shutil.which(words[0]):
        raise InputError(
            f"{words[0]} is not installed. Install WireGuard's tools, on Debian or Ubuntu with: "
            "sudo apt install wireguard-tools wireguard-go iproute2"
        )
    # wireguard-go stays behind with what it inherits, so a pipe would never be closed.
    with tempfile.TemporaryFile("w+") as said, tempfile.TemporaryFile("w+") as errors:
        status = subprocess.run(words, input=given, text=True, stdout=said, stderr=errors)
        said.seek(0)
        errors.seek(0)
        if status.returncode:
            raise TorchdecError(f"{' '.join(words[:2])} failed: {errors.read()[-1000:].strip()}")
        return said.read().strip()
