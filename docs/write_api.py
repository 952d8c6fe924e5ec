"""Write api.md from the docstrings of the public interface: make api."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxkrig

PATH = Path(__file__).with_name("api.md")


def signature(function: Any) -> str:
    """The parameters with their defaults. The shapes are in the text."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def markdown(thing: Any) -> str:
    """A docstring, with its arguments as a list and its example as code."""
    summary, *sections = re.split(r"^(\w+):\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], map(textwrap.dedent, sections[1::2]), strict=True):
        if title == "Example":
            parts.append(f"```pycon\n{body.strip()}\n```")
        elif title == "Returns":
            parts.append(f"Returns: {body.strip()}")
        else:
            listed = re.sub(r"^(\w+):", r"- `\1`:", body.strip(), flags=re.MULTILINE)
            parts.append(listed.replace("\n    ", "\n  "))
    return "\n\n".join(parts)


def members(cls: type) -> Iterator[str]:
    """The public properties and methods that this library gives a class."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        function = member.fget if isinstance(member, property) else getattr(cls, name, None)
        if name[0] != "_" and str(getattr(function, "__module__", "")).startswith("jaxkrig"):
            if isinstance(member, property):
                yield f"**`.{name}`** {markdown(function)}"
            elif callable(function):
                yield f"**`.{name}{signature(function)}`** {markdown(function)}"


def entries(module: Any) -> Iterator[str]:
    """A module's own text, then that of everything in it."""
    yield f"## {module.__name__}\n\n{markdown(module)}"
    things = {name: getattr(module, name) for name in module.__all__}
    for name, thing in sorted(things.items(), key=lambda item: inspect.isclass(item[1])):
        if inspect.isclass(thing):
            fields = ", ".join(f"`{field}`" for field in getattr(thing, "_fields", ()))
            yield f"### {name}\n\n{markdown(thing)}" + f" Its fields are {fields}." * bool(fields)
            yield from members(thing)
        elif callable(thing):
            yield f"### {name}\n\n`{module.__name__}.{name}{signature(thing)}`\n\n{markdown(thing)}"
    for thing in filter(inspect.ismodule, things.values()):
        yield from entries(thing)


def page() -> str:
    """The whole reference."""
    head = "# API reference\n\n`make api` writes this page from the docstrings."
    return "\n\n".join([head, *entries(jaxkrig)]) + "\n"


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
