"""Opening a user's file, and decoding it however it was saved."""

import codecs
import gzip
import os
import zlib
from pathlib import Path
from typing import Any

from glrl_fast.errors import InputError, suggest, warn
from glrl_fast.support.files import FileName
from glrl_fast.support.limits import check_limit

# UTF-32 comes first, because its mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}


def as_path(name: Any) -> Path:
    if not isinstance(name, str | os.PathLike) or "\0" in str(name):
        raise InputError(f"Expected the name of a file, not {type(name).__name__} {name!r:.40}.")
    return Path(os.path.expanduser(name))


def existing_file(name: Any) -> Path:
    path = as_path(name)
    if not path.exists():
        nearby = sorted(os.listdir(path.parent)) if path.parent.is_dir() else []
        raise InputError(f"There is no such file. {suggest(path.name, nearby[:1000])}")
    if not path.is_file():
        raise InputError("It is not a regular file. Name a file, not a folder, pipe or device.")
    check_size(path.stat().st_size)
    return path


def sibling(path: Path, name: str) -> Path | None:
    """The file of that name, in any letter case, in the folder that holds `path`."""
    if path.with_name(name).is_file():
        return path.with_name(name)
    return next((p for p in sorted(path.parent.iterdir()) if p.name.lower() == name.lower()), None)


def check_size(n_bytes: int) -> None:
    check_limit("bytes in a file", n_bytes, "The file", "Remove the columns that you do not need.")


def _read_bytes(name: FileName) -> bytes:
    """The file's content, decompressed if it is gzip."""
    path = existing_file(name)
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        with gzip.open(path) as file:
            # Measured first, so that an oversized file is refused before it fills the memory.
            while file.read(1 << 24):
                check_size(file.tell())
        return gzip.decompress(raw)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from error


def read_text(name: FileName, encoding: str | None = None) -> str:
    """The file's text, with "\\n" at the ends of lines."""
    text = _decode(_read_bytes(name), encoding, name).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("It is not a text file. Save it as CSV, or give it its usual suffix.")
    if not text or text.isspace():
        raise InputError("The file is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode(raw: bytes, encoding: str | None, name: FileName) -> str:
    declared = next((code for code, marks in _MARKS.items() if raw.startswith(marks)), encoding)
    head = raw[:400]
    if declared is None and head.count(0) > len(head) / 4:
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(declared or "utf-8")
    except LookupError as error:
        raise InputError(f"Unknown encoding={encoding!r}. Try 'cp1252' or 'cp932'.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        problem = f"Line {line} is not {declared or 'UTF-8'} text"
    remedy = "Save the file as UTF-8, or name its code page, as in encoding='cp932'."
    # Some valid UTF-8 beyond ASCII means a damaged file or another code page, not cp1252.
    if declared is None and (raw.decode("utf-8", "ignore").isascii() or b"\0" in raw):
        text = raw.decode("cp1252", "replace")
        if "\0" in text:
            return text
        if "\ufffd" not in text:
            warn(f"{name}: {problem}, so it was read as Western European (cp1252). {remedy}")
            return text
    raise InputError(f"{problem}. {remedy}")
