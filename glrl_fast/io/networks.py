"""Reading a network, with the node and turn tables that belong to it."""

import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from glrl_fast.errors import InputError, first_few, warn
from glrl_fast.io import gmns, osm, tntp
from glrl_fast.io.delimited import Expected
from glrl_fast.io.tables import layers_of, read_table, reading_as
from glrl_fast.io.text import as_path, existing_file, read_text, sibling
from glrl_fast.network.network import Network
from glrl_fast.support import cells, columns
from glrl_fast.support.columns import plain, vocabulary
from glrl_fast.support.extras import require
from glrl_fast.support.files import FileName, suffix_of
from glrl_fast.support.naming import naming, note_file

NODES = Expected(vocabulary(columns.NODE), vocabulary(columns.COORDINATES), ("nodes", "node"))
TURNS = Expected(vocabulary(columns.TURN, "node_id"), set(), ("turns", "turn", "movement"))
_LINK_LAYERS = ("links", "link", "edges", "edge")
_GMNS_FILES = ("movement.csv", "geometry.csv", "config.csv", "use_group.csv")


def read_network(
    path: FileName,
    link: str | None = None,
    source: str | None = None,
    target: str | None = None,
    nodes: Any = None,
    *,
    turns: Any = None,
    directed: bool | str | None = None,
    mode: str | Iterable[str] | None = None,
    centroids: Iterable[Any] | None = None,
    crs: Any = None,
    layer: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a link table, a TNTP net file, GraphML, or a folder such as GMNS's.

    The keywords are those of `Network.from_links`, and:

    nodes, turns: also a file name. By default those beside the links are used; False for none.
    layer: the sheet or layer of links, in a file that has several.
    encoding: the code page of text files that are not Unicode.
    """
    with naming(path):
        file = as_path(path)
        file = existing_file(_links_in(file) if file.is_dir() else file)
        if suffix_of(file) == ".pbf":
            found = osm.read_pbf(file, mode)
            turns = _companion(file, turns, TURNS, encoding)
            return Network.from_links(
                found.links,
                nodes=found.nodes,
                turns=turns,
                directed=True,
                centroids=centroids,
                crs=found.crs,
            )
        if suffix_of(file) == ".graphml":
            unused = {"link": link, "source": source, "target": target, "nodes": nodes}
            for keyword, value in {**unused, "directed": directed, "mode": mode}.items():
                if value is not None:
                    raise InputError(f"{keyword}= does not apply to GraphML. Leave it out.")
            turns = _companion(file, turns, TURNS, encoding)
            return Network.from_networkx(
                _graph(file, encoding), turns=turns, centroids=centroids, crs=crs
            )

        if tntp.is_tntp(file, encoding):
            table, zones = tntp.read_net(file, encoding)
            centroids = zones if centroids is None else centroids
            source, target = source or "source", target or "target"
        else:
            ids = vocabulary([*columns.LINK, "geometryid"], link, source, target)
            expected = Expected(ids, set(), _LINK_LAYERS, pairs=columns.ENDS)
            table = read_table(file, expected, encoding, layer)
            if gmns.is_gmns(file, table):
                table = gmns.with_geometry(table, file.parent, encoding)
                crs = gmns.stated_crs(file.parent, encoding) if crs is None else crs
                mode = gmns.with_groups(mode, file.parent, encoding)
                turns = sibling(file, "movement.csv") if turns is None else turns
        numbered = link is None and isinstance(table.index, pd.RangeIndex) and not table.index.start
        numbered = numbered and not columns.find_column(table, [*columns.LINK, "key"], "link")
        network = Network.from_links(
            table.set_axis(table.index + 1) if numbered else table,
            link,
            source,
            target,
            _companion(file, _node_file(file) if nodes is None else nodes, NODES, encoding),
            turns=_companion(file, turns, TURNS, encoding),
            directed=directed,
            mode=mode,
            centroids=centroids,
            crs=crs,
        )
    if numbered:
        warn(f"{path}: The links have no ids, so they count from 1. Name a column with link=.")
    return network


def network_files(path: FileName) -> list[Path]:
    """The files that `read_network` may read when it is given only this path."""
    links = _links_in(as_path(path)) if as_path(path).is_dir() else as_path(path)
    beside = (sibling(links, name) for name in _GMNS_FILES)
    return [file for file in (links, _node_file(links), *beside) if file is not None]


def _links_in(folder: Path) -> Path:
    pattern = r"(links?|edges?)\.(csv|tsv|txt|parquet|xlsx|gpkg|shp|geojson)|.*_net\.tntp"
    files = sorted(p for p in folder.iterdir() if re.fullmatch(f"({pattern})(.gz)?", p.name, re.I))
    if len(files) != 1:
        found = first_few((file.name for file in files), len(files)) or "no link.csv"
        raise InputError(f"The folder has {found}. Name the file of links.")
    return files[0]


def _node_file(file: Path) -> Path | None:
    """The file whose name has "node" where this one's has "link", "edge" or "net"."""
    word = r"(?i)(?<![a-z])(?:link|edge)(?=s?(?![a-z]))|(?<=_)net(?=\.)"
    name = re.sub(word, "node", file.name)
    return None if name == file.name else sibling(file, name)


def _companion(file: Path, given: Any, expected: Expected, encoding: str | None) -> Any:
    """A node or turn table: the one given, else the layer of that name in the links' own file."""
    if given is False or isinstance(given, pd.DataFrame | dict):
        return None if given is False else given
    if given is None:
        own = [name for name in layers_of(file) if plain(name) in expected.layers]
        return read_table(file, expected, encoding, own[0]) if len(own) == 1 else None
    with naming(given):
        other = existing_file(given)
        as_tntp = suffix_of(other) == suffix_of(file) and tntp.is_tntp(file, encoding)
        if expected is NODES and (as_tntp or suffix_of(other) == ".tntp"):
            return note_file(tntp.read_nodes(other, encoding), given)
        return note_file(read_table(other, expected, encoding), given)


def _graph(file: Path, encoding: str | None) -> Any:
    networkx = require("networkx", "geo", "Reading GraphML")
    # The declaration goes, since it names the encoding that the file had before any re-saving.
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(file, encoding))
    with reading_as("GraphML"):
        graph = networkx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
    # GraphML stores every id as text.
    texts = list(graph)
    ids = cells.as_ids(pd.Series(texts, name="id", dtype=object)).tolist()
    if len(set(ids)) < len(texts):
        return graph
    return networkx.relabel_nodes(graph, dict(zip(texts, ids, strict=True)))
