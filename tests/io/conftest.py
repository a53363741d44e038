import pytest

from glrl_fast import Network


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file in the test's folder."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def chain():
    """A network of three links in a row, from node 101 to node 104, with the given ids."""

    def build(ids=(1, 2, 3)):
        return Network.from_links({"id": ids, "from": [101, 102, 103], "to": [102, 103, 104]})

    return build
