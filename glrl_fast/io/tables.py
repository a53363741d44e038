"""Reading a table from any of the supported kinds of file."""

import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from glrl_fast.errors import InputError, first_few, suggest
from glrl_fast.io.delimited import Expected, find_header, parse_table
from glrl_fast.io.sources import reading_as
from glrl_fast.io.text import check_size, existing_file, read_text
from glrl_fast.support.columns import as_table, plain, with_index_columns
from glrl_fast.support.extras import require
from glrl_fast.support.files import EXCEL, GIS, PARQUET, UNSUPPORTED, suffix_of
from glrl_fast.support.naming import naming

# Excel keeps 15 digits of a number.
_EXACT_IN_EXCEL = 1e15


def read_table(
    source: Any, expected: Expected, encoding: str | None = None, layer: str | None = None
) -> pd.DataFrame:
    """The table in a file. A DataFrame is passed on as it is."""
    if isinstance(source, pd.DataFrame):
        return with_index_columns(as_table(source, "The table"))
    with naming(source):
        path = existing_file(source)
        suffix = suffix_of(path)
        if suffix in UNSUPPORTED:
            raise InputError(f"{suffix} files are not read. Save the table as CSV, or as .xlsx.")
        layer = _choose_layer(path, expected, layer)
        if suffix in PARQUET:
            return _read_parquet(path)
        if suffix in GIS:
            return _read_gis(path, layer)
        text = _sheet_as_text(path, layer) if suffix in EXCEL else read_text(path, encoding)
        return parse_table(text, find_header(text, expected), expected, source)


def layers_of(path: Path) -> list[str]:
    """The names of a file's sheets or layers, if its kind has them."""
    if suffix_of(path) in EXCEL:
        require("openpyxl", "excel", "Reading Excel files")
        with reading_as("an Excel workbook"), zipfile.ZipFile(path) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            with pd.ExcelFile(path, engine="openpyxl") as workbook:
                return workbook.sheet_names
    if suffix_of(path) in GIS:
        geopandas = require("geopandas", "geo", "Reading GIS files")
        with reading_as("a GIS file"):
            return geopandas.list_layers(path.absolute())["name"].tolist()
    return []


def _choose_layer(path: Path, expected: Expected, layer: str | None) -> str | None:
    layers = layers_of(path)
    if layer is not None and layer not in layers:
        raise InputError(f"It has no sheet or layer {layer!r}. {suggest(layer, layers)}")
    if layer is not None or not layers:
        return layer
    likely = [name for name in layers if plain(name) in expected.layers] or layers
    if len(likely) > 1 and suffix_of(path) in EXCEL:
        texts = {name: _sheet_as_text(path, name, n_rows=100) for name in likely}
        filled = [name for name, text in texts.items() if text.strip(' \n\t,;|"')]
        likely = [
            name for name in filled if find_header(texts[name], expected).n_known > 1
        ] or likely
    if len(likely) > 1:
        names = first_few(map(repr, likely), len(likely), 20)
        raise InputError(f"The table could be any of {names}. Choose one with layer=.")
    return likely[0]


def _sheet_as_text(path: Path, sheet: str | None, n_rows: int | None = None) -> str:
    """A sheet as delimited text, so that titles, ids and numbers are treated as in CSV files."""

    def mark_rounding(value: Any) -> Any:
        rounded = isinstance(value, int | float) and abs(value) >= _EXACT_IN_EXCEL
        return f"{value:.14E}" if rounded else value

    with reading_as("an Excel workbook"):
        rows = pd.read_excel(
            path, sheet, header=None, nrows=n_rows, dtype=object, na_filter=False, engine="openpyxl"
        ).to_numpy()
    table = pd.DataFrame([[mark_rounding(value) for value in row] for row in rows], dtype=object)
    return table.to_csv(sep="\t", header=False, index=False, lineterminator="\n")


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    with reading_as("Parquet"):
        metadata = parquet.read_metadata(path)
        check_size(metadata.num_rows * metadata.num_columns)
        if b"geo" in (metadata.metadata or {}):
            table = require("geopandas", "geo", "Reading GeoParquet").read_parquet(path)
        else:
            table = parquet.read_table(path).to_pandas(integer_object_nulls=True)
    return with_index_columns(as_table(table, "The table"))


def _read_gis(path: Path, layer: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo", "Reading GIS files")
    with reading_as("a GIS file"):
        # A GeoPackage keeps its primary key, often the only id, apart from the other columns.
        key = require("pyogrio", "geo", "Reading GIS files").read_info(path.absolute(), layer=layer)
        table = geopandas.read_file(path.absolute(), layer=layer, fid_as_index=True)
    table = as_table(table, "The table")
    name = key["fid_column"]
    # OSMnx's links are known by u, v and key, whatever row numbers the file has.
    if name and name not in table and not {"u", "v", "key"} <= set(table):
        table[name] = table.index
    return table.reset_index(drop=True)
