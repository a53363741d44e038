"""Coordinate reference systems. Longitude and latitude need no library; others need pyproj."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, warn
from glrl_fast.support.arrays import Floats
from glrl_fast.support.extras import require
from glrl_fast.support.ids import spelling

LON_LAT = "EPSG:4326"


def crs_of(table: Any) -> Any:
    """The system of a GeoDataFrame's geometry, or None."""
    columns = table.items() if isinstance(table, pd.DataFrame) else ()
    return next((c.array.crs for _, c in columns if str(c.dtype) == "geometry"), None)


def describe(crs: Any, nodes: pd.DataFrame) -> tuple[str | None, bool | None]:
    """The system's name, and whether it is in degrees. Either is None where it is not known."""
    if crs is None:
        return None, None
    name = crs.to_string() if hasattr(crs, "to_string") else spelling(crs)
    if name.lower() == "planar":
        return None, False
    if name.isdigit() or name.lower().startswith("epsg:"):
        name = f"EPSG:{name.split(':')[-1]}"
    if name != LON_LAT and find_spec("pyproj") is None:
        return name, None
    geographic = name == LON_LAT or _parse(name).is_geographic
    if geographic and (np.abs(nodes.reindex(columns=["x", "y"]).to_numpy(float)) > (360, 90)).any():
        warn(
            f"The coordinates are too large for longitude (x) and latitude (y), so {name} is "
            "ignored. Give the right system with crs=, or swap x and y."
        )
        return None, False
    return name, geographic


def transform(xy: Floats, source: Any, target: Any) -> Floats:
    if source == target:
        return xy
    pyproj = require("pyproj", "geo", f"Converting coordinates from {source}")
    try:
        transformer = pyproj.Transformer.from_crs(_parse(source), _parse(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Cannot convert {source} to {target}. Give another crs=.") from error
    return np.column_stack(transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist()))


def _parse(crs: Any) -> Any:
    pyproj = require("pyproj", "geo", "A coordinate system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"Unknown coordinate system {str(crs)[:60]!r}. "
            "Give a code such as crs='EPSG:32619', or crs='planar'."
        ) from error
