"""Kinds of file, and writing one so that a reader sees all of it or none."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from glrl_fast.errors import InputError

FileName = str | os.PathLike[str]

EXCEL = (".xlsx", ".xlsm")
PARQUET = (".parquet", ".pq", ".geoparquet")
SQLITE = (".gpkg", ".sqlite")
GIS = (*SQLITE, ".shp", ".zip", ".geojson", ".json", ".fgb")
UNSUPPORTED = (".xls", ".ods", ".pbf", ".osm", ".omx", ".mat", ".pkl", ".feather")
NOT_TEXT = (*EXCEL, *PARQUET, *GIS, *UNSUPPORTED)


def suffix_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` on success."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        yield temporary
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {os.fspath(path)}: {error.strerror or error}. "
            "Give a file name in a folder that exists and is writable."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
