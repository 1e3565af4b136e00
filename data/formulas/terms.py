"""Formulas. Formulaic finds the terms, which are evaluated here and never by `eval`."""

import ast
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from recoverycycle.data.errors import InputError

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "clip": np.clip,
}
_ARGUMENTS = {"minimum": 2, "maximum": 2, "clip": 3}
# These make several columns, so they can only be the outermost call of a factor. The numbers are
# default sizes.
EXPANSIONS = {"C": 0, "bs": 4, "cr": 3, "poly": 2, "ramps": 4, "ranks": 8}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}
# What parsing or checking raises for text that is not in the language.
NOT_ALLOWED = (SyntaxError, ValueError, IndexError, RecursionError, MemoryError, OverflowError)


def quoted(name: str) -> str:
    """The factor that is just this column."""
    return f"`{name}`"


def as_name(name: str) -> str:
    """A column as a user would write it in an expression."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else quoted(name)


def parse_terms(formula: str) -> list[list[str]]:
    """The factors of each term. The model always has an intercept, so that is left out."""
    from formulaic import Formula

    if "~" in re.sub("`[^`]*`", "", formula.strip().lstrip("~")):
        raise InputError("The formula lists only the determinants. Leave out the part up to '~'.")
    bare = re.sub(r"`[^`]*`|\{[^}]*\}|I\([^()]*\)", "x", formula)
    if len(formula) > 20_000 or re.search(r"\)\s*(\*\*|\^)\s*([4-9]|\d\d)|(\*[^+*]+){9}", bare):
        raise InputError(
            "The formula expands to too many terms. Write out the interactions that you want."
        )
    while (simpler := re.sub(r"\w+\([^()]*\)|(?<=\w\()([^()]*)\([^()]*\)", r"\1x", bare)) != bare:
        bare = simpler
    if re.search(r"\w\s*(\*\*|\^)", bare) or "/" in bare:
        raise InputError(
            "In a formula, x**2 is just x and a / b is no ratio. Write I(x**2) and I(a / b)."
        )
    try:
        parsed = Formula(formula.strip().lstrip("~"), _ordering="none")
        factors = [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
    except Exception as error:  # formulaic raises Python's own errors as well as its own
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]
        raise InputError(
            f"The formula {formula!r} cannot be read: {reason} Put `backticks` round odd names."
        ) from None
    terms = [
        [quoted(text) if how == "lookup" else text for text, how in term if how != "literal"]
        for term in factors
    ]
    return [term for term in terms if term]


def parse_expression(text: str, rewrite: Callable[[str], str] = str) -> ast.expr:
    """The syntax tree, in which a name that was in backticks is a name like any other."""
    names: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        key = f"_column_{len(names)}_"
        names[key] = match[1]
        return key

    tree = ast.parse(rewrite(re.sub("`([^`]*)`", alias, text)).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def columns_of(node: ast.expr) -> list[str]:
    """The columns that an expression reads. Raises `ValueError` if it is not in the language."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
        _constant(node.value)
        return []
    return [name for argument in _operation(node)[1] for name in columns_of(argument)]


def _constant(value: Any) -> np.ndarray:
    return np.array(value, dtype=object if isinstance(value, str) else float)


def evaluate(node: ast.expr, data: Mapping[str, np.ndarray], context: str) -> np.ndarray:
    """Floats, or objects for a column of labels. `context` names the expression in an error."""
    if isinstance(node, ast.Name):
        return data[node.id]
    if isinstance(node, ast.Constant):
        return _constant(node.value)
    function, arguments = _operation(node)
    values = [evaluate(argument, data, context) for argument in arguments]
    labels = [v.dtype == object for v in values]
    if any(labels) and function is not FUNCTIONS["I"]:
        if function not in (operator.eq, operator.ne) or not all(labels):
            raise InputError(f"{context} mixes text with numbers. Text takes only == and !=.")
        values = [np.char.lower(v.astype(str)) for v in values]
    with np.errstate(all="ignore"):
        result = np.asarray(function(*values))
    if result.dtype == bool:  # a comparison with something undefined is undefined
        undefined = sum(np.isnan(v) for v in values if v.dtype == float)
        return np.where(undefined, np.nan, result)
    return result


class Factor:
    """One checked expression.

    Making one refuses anything but columns, numbers, text and the listed functions.
    """

    def __init__(self, text: str) -> None:
        self.expansion = ""
        self.size = 0
        try:
            plain = text[0] == text[-1] == "`" and not re.search("`[^`]*[-+*/<>=][^`]*`.", text[1:])
            self.tree = ast.Name(text[1:-1]) if plain else parse_expression(text)
            if isinstance(self.tree, ast.Call) and called(self.tree) in EXPANSIONS:
                self._unwrap(self.tree)
            self.columns = columns_of(self.tree)
        except NOT_ALLOWED:
            raise InputError(
                f"The formula's {text[:80]!r} is not allowed. Use columns, numbers, arithmetic, "
                f"comparisons and the functions {', '.join([*FUNCTIONS, *EXPANSIONS])}, such as "
                "I(x**2), C(grade) or bs(x, df=4)."
            ) from None
        self.name = text[1:-1] if plain else text.replace("`", "")

    def _unwrap(self, call: ast.Call) -> None:
        self.expansion = called(call)
        self.tree = call.args[0]
        sizes = call.args[1:] + [k.value for k in call.keywords]
        named_well = all(
            k.arg == ("degree" if self.expansion == "poly" else "df") for k in call.keywords
        )
        if len(sizes) > (self.expansion != "C") or not named_well:
            raise ValueError
        size = getattr(sizes[0], "value", None) if sizes else EXPANSIONS[self.expansion]
        if not isinstance(size, int) or not {"C": 0, "bs": 3}.get(self.expansion, 1) <= size <= 30:
            raise ValueError
        self.size = size

    def evaluate(self, data: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
        """Floats, or objects for a column of labels."""
        return np.broadcast_to(evaluate(self.tree, data, f"The formula's {self.name!r}"), (rows,))


def called(call: ast.Call) -> str:
    """The name of the function, without NumPy's prefix."""
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(call.func))


def _operation(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.left, node.right]
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return _OPERATORS[type(node.op)], [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _OPERATORS:
        return _OPERATORS[type(node.ops[0])], [node.left, node.comparators[0]]
    if isinstance(node, ast.Call) and not node.keywords:
        name = called(node)
        if name in FUNCTIONS and len(node.args) == _ARGUMENTS.get(name, 1):
            return FUNCTIONS[name], node.args
    raise ValueError
