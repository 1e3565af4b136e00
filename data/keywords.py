"""Options that are written once, each beside its documentation.

From one dataclass come a call's keywords, their part of its docstring, and a command's flags.
"""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Literal, Self, TypeVar, get_args, get_origin

from recoverycycle.data.errors import InputError, UnknownOption

R = TypeVar("R")


def as_texts(values: Sequence[Any] | str | float | None) -> tuple[str, ...]:
    """One value or several, as text."""
    if values is None:
        return ()
    return tuple(map(str, [values] if isinstance(values, str | int | float) else values))


def refuse_unknown(given: Iterable[str], known: Container[str], advice: str) -> None:
    for name in (name for name in given if name not in known):
        raise UnknownOption(f"Unknown option {name!r}. {advice}")


def choices_of(annotation: Any) -> list[str]:
    kinds = annotation, *get_args(annotation)
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]


class Options:
    """A dataclass of a call's arguments. A field with a docstring is one that users give."""

    def __post_init__(self) -> None:
        for name, field in inspect.signature(type(self)).parameters.items():
            allowed = choices_of(field.annotation)
            if allowed and (value := getattr(self, name)) not in (*allowed, field.default):
                raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From those of the `values` that it has. One that is absent takes its default."""
        names = inspect.signature(cls).parameters
        return cls(**{name: values[name] for name in names if name in values})


@functools.cache
def documented(kind: type) -> dict[inspect.Parameter, str]:
    """Each option that users give, with its docstring. Inherited ones come last."""
    fields = inspect.signature(kind).parameters
    source: Any = ast.parse(inspect.getsource(kind)).body[0]
    own = {
        fields[ast.unparse(field.target)]: inspect.cleandoc(ast.literal_eval(text.value))
        for field, text in pairwise(source.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    return own if kind.__base__ is Options else own | documented(kind.__base__)


def _entry(option: inspect.Parameter, text: str) -> str:
    """As numpydoc writes a parameter."""
    kind = inspect.formatannotation(option.annotation).removesuffix(" | None")
    if choices := choices_of(option.annotation):
        kind = "{" + ", ".join(map(repr, choices)) + "}"
    kind = kind.replace("collections.abc.", "").replace("Any", "object")
    default = "optional" if option.default in (None, ()) else f"default {option.default!r}"
    heading = kind if option.default is option.empty else f"{kind}, {default}"
    return f"{option.name} : {heading}\n{textwrap.indent(text, '    ')}"


def with_keywords(function: Callable[..., R]) -> Callable[..., R]:
    """The function with the fields of its parameter `options` as keywords, in its place."""
    signature = inspect.signature(function)
    kind = signature.parameters["options"].annotation
    parameters = list(signature.parameters.values())
    place = list(signature.parameters).index("options")
    parameters[place : place + 1] = documented(kind)
    public = signature.replace(parameters=parameters)

    @functools.wraps(function)
    def call(*given: Any, **named: Any) -> R:
        try:
            public.bind(*given, **named)
        except TypeError as error:
            raise UnknownOption(f"{function.__name__}: {error}. See its options.") from None
        own = {
            field.name: named.pop(field.name) for field in documented(kind) if field.name in named
        }
        return function(*given, options=kind(**own), **named)

    entries = "\n".join(_entry(*pair) for pair in documented(kind).items())
    call.__doc__ = (inspect.getdoc(function) or "").replace("{options}", entries)
    call.__signature__ = public  # type: ignore[attr-defined]
    return call
