"""What a reader may count on: complete public docstrings, and one class for each name."""

import ast
import collections
import importlib
import inspect
import re
from pathlib import Path

import pytest

import jaxkrig

PACKAGE = Path(jaxkrig.__file__).parent
PAGES = sorted((PACKAGE.parent / "docs" / "api").glob("*.md"))


def public_functions(page):
    """The functions and methods that a page of the reference reaches, by name."""
    text = page.read_text()
    module = importlib.import_module(re.search(r"^::: (\S+)", text, re.M)[1])
    listed = re.search(r"members: \[(.*)\]", text)
    for name in listed[1].split(", ") if listed else module.__all__:
        found = {name: (member := getattr(module, name))}
        if inspect.isclass(member):
            names = (x for x in dir(member) if not x.startswith("_"))
            found = {f"{name}.{x}": getattr(member, x, None) for x in names}
        for path, x in found.items():
            if inspect.isroutine(x) and (getattr(x, "__module__", "") or "").startswith("jaxkrig"):
                yield path, x


def missing_parts(fn):
    """The arguments that Args does not describe, and "Returns" if that is needed and absent."""
    text, signature = inspect.getdoc(fn) or "", inspect.signature(fn)
    section = re.search(r"^Args:\n((?: .*\n?|\n)*)", text, re.M)
    described = re.findall(r"^    \**(\w+):", section[1] if section else "", re.M)
    missing = [name for name in signature.parameters if name not in ("self", *described)]
    returns = signature.return_annotation not in (None, "None")
    return missing + ["Returns"] * (returns and not re.search(r"^Returns:\n    \S", text, re.M))


def test_the_check_tells_a_complete_docstring_from_one_with_parts_missing():
    def fn(x, *rest, scale=1) -> int:
        """A sum.

        Args:
            x: A number.
            *rest: More numbers.
        """

    assert missing_parts(fn) == ["scale", "Returns"]
    fn.__doc__ = inspect.getdoc(fn) + "\n    scale: A factor.\n\nReturns:\n    Their sum."
    assert missing_parts(fn) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_public_functions_describe_their_arguments_and_results(page):
    missing = {name: missing_parts(fn) for name, fn in public_functions(page)}
    assert missing
    lacking = [f"{name}: {', '.join(parts)}" for name, parts in missing.items() if parts]
    assert not lacking, "\n".join(lacking)


def test_no_two_classes_share_a_name():
    files = collections.defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(str(path.relative_to(PACKAGE)))
    shared = [f"{name}: {', '.join(paths)}" for name, paths in files.items() if len(paths) > 1]
    assert not shared, "\n".join(shared)
