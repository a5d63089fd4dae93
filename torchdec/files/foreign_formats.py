"""What a file is, when it is not what was asked for."""

import re
from pathlib import Path

from ..errors import InputError

_BINARY = {
    rb"\x89HDF": "HDF5",
    rb"MATLAB \d.\d MAT-file": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "one NumPy array",
    rb"ARROW1\0|FEA1\0": "Arrow or Feather",
    rb"PAR1\x15": "Parquet",
    rb"SQLite format": "an SQLite database",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook or another Office file",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file",
    rb"PK\x03\x04.{26,200}data\.pkl": "a file of torch.save",
    rb"PK\x03\x04": "a zip archive or a workbook",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\0 ]": "an archive",
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"RD[XA]\d\n|X\n\0": "R data",
    rb"\$FL[23]@|<stata_dta>": "SPSS or Stata data",
}
_COMMENTS = r"(?:(?:c|#|%)(?: [^\n]*)?\n)*"
_TEXT = {
    r"version https://git-lfs": "a Git LFS pointer, not the file itself",
    r"(<\?xml[^>]*>\s*)?<(!doctype html|html)": "a web page",
    r"(<\?xml[^>]*>\s*)?<gexf": "GEXF",
    r"<(\?xml|!|(\w+)[^>\n,;]*>\s*<[^\0]*(/>|</))": "XML",
    r'\{\s*["}]|\[\s*[\[{]|\[\s*"[^"\n]*"\s*,': "JSON",
    r"%%MatrixMarket": "Matrix Market",
    r"@relation\s": "ARFF",
    r'(strict\s+)?(di)?graph( +(\w+|"[^"]*"))?\s*\{|graph\s*\[\s': "a graph in DOT or GML",
    r"(graph|flowchart) (TD|TB|BT|LR|RL)\b": "a Mermaid diagram",
    _COMMENTS + r"p (edge|sp|col|max|min) \d+ \d+": "a DIMACS graph",
    r"LEDA\.GRAPH": "a LEDA graph",
    r"nodedef>": "a GDF graph",
    r"dl[\s,]+n\s*=": "a UCINET graph",
    r"---\n|(\w+:( [^\n]*)?\n)+ *- ": "YAML",
}


def refuse_foreign(content: bytes | str, path: Path, wanted: str) -> None:
    """Raise if `content` begins like a known format. `wanted` lists those that can be read."""
    patterns: dict = _BINARY if isinstance(content, bytes) else _TEXT
    head = content[:4000] if isinstance(content, bytes) else content[:4000].lstrip()
    flags = re.DOTALL if isinstance(content, bytes) else re.IGNORECASE
    for pattern, kind in patterns.items():
        if re.match(pattern, head, flags):
            raise InputError(f"{path} looks like {kind}. Give {wanted}.")
