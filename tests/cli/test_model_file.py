import textwrap

import pytest

import glrl_fast as gl
from glrl_fast import generated
from glrl_fast.cli.model_file import read_specification
from glrl_fast.cli.parser import MODEL_EXAMPLE


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_as_windows_saves_it(tmp_path, encoding):
    file = tmp_path / "m.toml"
    file.write_bytes('mu_g = "estimate"\r\n[global_utility]\r\n"länge" = "x"\r\n'.encode(encoding))
    assert read_specification(file) == {"mu_g": "estimate", "global_utility": {"länge": "x"}}


def test_the_example_in_the_help(tmp_path):
    (tmp_path / "m.toml").write_text(textwrap.dedent(MODEL_EXAMPLE.partition("\n")[2]))
    model = gl.Model(generated.district(), **read_specification(tmp_path / "m.toml"))
    assert model.names == ["len", "green"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[global_utilty]\na = "x"', "Did you mean 'global_utility'"),
        ('[global_utility]\na = "x"\ngamma = 0.9', "Move it to the top"),
        ("[global_utility]\na = length", "line 2.*Put text in quotes"),
        ("[global_utility]\na = “x”", "straight quotes"),
        ("[fixed]\na = −20", "plain hyphen"),
        ("gamma = 0,9", "with a point"),
        ('[global_utility]\na.b = "x"', "has a dot in quotes"),
        ('global_utility = "x"', "must be a table"),
        ("mu = 1", "no terms"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
    ],
)
def test_faults(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text, encoding="utf-8")
    with pytest.raises(gl.InputError, match=f"m.toml: .*{message}"):
        read_specification(tmp_path / "m.toml")
