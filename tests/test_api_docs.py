"""The API reference is made from docstrings, so each public name needs a whole one."""

import dataclasses
import inspect
import re

import pytest

import cosim
from tests.support import ROOT


def public_objects():
    for name in cosim.__all__:
        found = getattr(cosim, name)
        yield pytest.param(found, id=name)
        for member, value in vars(found).items() if inspect.isclass(found) else ():
            if not member.startswith("_") and (callable(value) or hasattr(value, "__get__")):
                yield pytest.param(value, id=f"{name}.{member}")


def section(found, title):
    match = re.search(rf"^{title}:\n((?: +.*\n?)+)", inspect.getdoc(found), re.MULTILINE)
    return match[1] if match else ""


def entries(found, title):
    return re.findall(r"^    \*?(\w+): \S", section(found, title), re.MULTILINE)


@pytest.mark.parametrize("found", list(public_objects()))
def test_every_parameter_field_and_result_is_documented(found):
    assert found.__doc__
    if dataclasses.is_dataclass(found):
        assert entries(found, "Attributes") == [field.name for field in dataclasses.fields(found)]
    elif callable(found) and not (inspect.isclass(found) and issubclass(found, Exception)):
        parameters = [name for name in inspect.signature(found).parameters if name != "self"]
        assert entries(found, "Args") == parameters
        assert inspect.isclass(found) or section(found, "Returns")
        # The site would take the words before a colon for the result's type.
        assert ":" not in section(found, "Returns").partition("\n")[0]


def test_the_reference_shows_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in cosim.__all__ if f"`cosim.{name}`" not in page] == []
    shown = re.findall(r"^::: (\S+)$", page, re.MULTILINE)
    public = [getattr(cosim, name) for name in cosim.__all__]
    assert set(shown) == {f"{found.__module__}.{found.__name__}" for found in public}
