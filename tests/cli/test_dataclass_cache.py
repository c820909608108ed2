"""A dataclass is the same whether the bytecode of its methods is new, saved or damaged."""

import dataclasses
import os

import pytest

from gep_raster.cli.dataclass_cache import cached_dataclass_methods


def make_class(path, fields):
    with cached_dataclass_methods(path):
        return dataclasses.make_dataclass("Example", fields, frozen=True)


def assert_works(path, height):
    example = make_class(path, ["width", ("height", int, height)])
    assert example(1) == example(1, height) != example(2)
    assert repr(example(1)) == f"Example(width=1, height={height})"
    with pytest.raises(dataclasses.FrozenInstanceError):
        example(1).width = 2


def test_saved_methods_serve_a_class_with_other_defaults(tmp_path):
    path = tmp_path / "methods"
    assert_works(path, height=3)
    os.utime(path, (0, 0))
    assert_works(path, height=4)
    assert path.stat().st_mtime == 0


def test_a_class_with_other_fields_gets_its_own_methods(tmp_path):
    path = tmp_path / "methods"
    assert make_class(path, ["first", "second"])(1, 2).first == 1
    assert make_class(path, ["second", "first"])(1, 2).first == 2


def test_a_damaged_file_is_not_trusted(tmp_path):
    path = tmp_path / "methods"
    assert_works(path, height=3)
    intact = path.read_bytes()
    for content in (b"", intact[:-50], intact[:80] + intact[80:].replace(b"width", b"depth")):
        path.write_bytes(content)
        assert_works(path, height=3)


def test_a_file_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    assert_works(tmp_path / "file" / "methods", height=3)


def test_the_standard_library_is_as_before_after_an_error(tmp_path):
    before = dict(vars(dataclasses))
    with pytest.raises(TypeError, match="duplicated"):
        make_class(tmp_path / "methods", ["width", "width"])
    assert vars(dataclasses) == before
