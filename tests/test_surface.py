"""A program written against the last release keeps working."""

import json

import pytest
import surface

pytestmark = pytest.mark.joined
RELEASED = json.loads((surface.SAVED / "surface.json").read_text())


@pytest.fixture(scope="module")
def present():
    return surface.surface()


@pytest.mark.parametrize("name", RELEASED)
def test_nothing_released_is_gone(name, present):
    assert not set(RELEASED[name]) - set(present[name])
