"""From an expression's text to its tree. Python's parser finds the shape; nothing is ever run."""

import ast
import difflib
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from streamci import limits

Path = tuple[str | int, ...]  # the fields and list indexes that lead to a value

FUNCTIONS = "log log1p sqrt abs min max category present hour weekday day seconds".split()  # noqa: SIM905
_TAKE_TEXT = ("category", "present", "hour", "weekday", "day", "seconds")
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//"}
_ARITHMETIC |= {ast.Mod: "%", ast.Pow: "**"}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">"}
_COMPARISONS |= {ast.GtE: ">=", ast.In: "in", ast.NotIn: "not in"}
_KEYWORDS = ("and", "or", "not", "in", "if", "else")
_TRUTHS = {"True": True, "true": True, "False": False, "false": False}
_ADVICE = {
    "=": "compare with ==",
    "&": "write and",
    "|": "write or",
    "!": "write not",
    "^": "write ** for a power",
    ":": "a:b is an interaction only as a whole feature",
    **dict.fromkeys("'\"`", "this quote is never closed"),
    **dict.fromkeys(("is", "None", "null"), "to test for a null, write present(field)"),
}
_TOKEN = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    |(?P<number>\.?[0-9][0-9_]*\.?[0-9_]*(?:[eE][-+]?[0-9]+)?)
    |(?P<path>(?:[^\W\d]\w*|`[^`]+`)(?:\.(?:\w+|`[^`]+`)|(?<!\bin)\[-?[0-9]{1,9}\])*)""",
    re.VERBOSE,
)
_STEP = re.compile(r"`([^`]+)`|\[(-?\d+)\]|([^.\[`]+)")
_LIKE_A_NAME = re.compile(r"[@$#]?\w+([-./ @$#]\w+)*")
_STRAY = re.compile(r"(?<![=!<>])=(?!=)|!(?!=)|[^-+*/%<>=!()\[\]{},. 0-9A-Za-z_]")


class ExpressionError(ValueError):
    def __init__(self, text: str, at: int, problem: str):
        before, after = text[max(0, at - 40) : at], text[at : at + 40]
        super().__init__(f"{problem}, at character {at + 1}: {before}>>>{after}")


class Field(NamedTuple):
    name: str  # as a file's header would have it
    path: Path


@dataclass(frozen=True)
class Node:
    """A part of an expression. Two are equal if they mean the same, however they were spaced."""

    op: str  # an operator, a function, or one of field, constant, list, if and either
    arguments: tuple["Node", ...] = ()
    value: Any = None  # of a field or a constant
    text: str = field(default="", compare=False)

    def walk(self) -> Iterator["Node"]:
        seen, waiting = set(), [self]
        while waiting:
            if id(node := waiting.pop()) not in seen:  # a < b < c has one b for both its halves
                seen.add(id(node))
                yield node
                waiting += reversed(node.arguments)

    @property
    def fields(self) -> list[Field]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == "field"))

    @property
    def is_text(self) -> bool:
        """Whether it gives text, whatever its fields hold."""
        if self.op == "if":
            return any(branch.is_text for branch in self.arguments[::2])
        if self.op == "either":
            return self.arguments[1].is_text
        return self.op in ("category", "day") or isinstance(self.value, str)


def named(name: str) -> Node:
    """The field of exactly this name."""
    return Node("field", value=Field(name, (name,)), text=name)


@lru_cache(maxsize=1024)
def name_or_expression(text: str) -> Node:
    """Where there is no header to ask, each event decides: a field of exactly this name wins."""
    try:
        node = parse(text)
    except ExpressionError:
        if _LIKE_A_NAME.fullmatch(text) and not set(text.split()) & {*_KEYWORDS, *_ADVICE}:
            return named(text)
        raise
    if node.op == "field" and node.value.name == text:
        return node
    return Node("either", (named(text), node), text=text)


def path_of(name: str) -> Path:
    """Reads a path such as basket.items[0].`unit price`."""
    steps = _STEP.findall(name)
    return tuple(int(index) if index else quoted or bare for quoted, index, bare in steps)


def masked(text: str) -> str:
    """The text with each string and path as underscores, so that only the syntax shows."""

    def mask(token: re.Match[str]) -> str:
        return token[0] if token["number"] or token[0] in _KEYWORDS else "_" * len(token[0])

    return re.sub(r"\s", " ", _TOKEN.sub(mask, text))


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    text = text.strip()
    if len(text) > (most := limits.EXPRESSION_CHARACTERS):
        raise ExpressionError(text, most, f"an expression may have {most:,} characters")
    shape = masked(text)
    if stray := _STRAY.search(shape):
        problem = _ADVICE.get(stray[0], f"a name with {stray[0]!r} in it needs backticks")
        raise ExpressionError(text, stray.start(), problem)
    for token in _TOKEN.finditer(text):
        if token[0] in _ADVICE:
            raise ExpressionError(text, token.start(), _ADVICE[token[0]])
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(shape, mode="eval").body
    except (RecursionError, MemoryError):
        raise ExpressionError(text, 0, "it is nested too deeply") from None
    except SyntaxError as error:
        at = error.offset - 1 if error.offset else len(text)
        raise ExpressionError(text, min(at, len(text)), error.msg.split(". ")[0]) from None
    return _Builder(text).build(tree, limits.EXPRESSION_DEPTH)


class _Builder:
    def __init__(self, text: str):
        self._text = text

    def build(self, tree: ast.expr, depth: int) -> Node:
        if not depth:
            raise self._error(tree, f"an expression may be {limits.EXPRESSION_DEPTH} deep")

        def node(op: str, *parts: ast.expr) -> Node:
            return Node(op, tuple(self.build(part, depth - 1) for part in parts), text=text)

        text = self._source(tree)
        match tree:
            case ast.Name():
                return self._leaf(tree)
            case ast.Constant(int() | float()) if math.isfinite(number := _as_float(text)):
                return Node("constant", value=number, text=text)
            case ast.UnaryOp(ast.Not(), operand):
                return node("not", operand)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                op = "negative" if isinstance(sign, ast.USub) else "positive"
                return self._numeric(tree, node(op, operand))
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return self._numeric(tree, node(_ARITHMETIC[type(operator)], left, right))
            case ast.BoolOp(joint, parts):
                return node("and" if isinstance(joint, ast.And) else "or", *parts)
            case ast.IfExp(test, body, otherwise):
                return node("if", body, test, otherwise)
            case ast.Compare():
                return self._comparison(tree, depth)
            case ast.Call(ast.Name() as function, arguments, []):
                call = node(self._function(function, len(arguments)), *arguments)
                return call if call.op in _TAKE_TEXT else self._numeric(tree, call)
        raise self._error(tree, "an expression cannot have this")

    def _leaf(self, tree: ast.Name) -> Node:
        text = self._source(tree)
        if not (token := _TOKEN.fullmatch(text)):
            raise self._error(tree, "an operator is missing")
        if token["text"]:
            try:
                with warnings.catch_warnings(action="ignore"):
                    value = ast.literal_eval(text)
                value.encode()
            except (SyntaxError, ValueError):
                raise self._error(tree, "this string has a bad escape or a line break") from None
            return Node("constant", value=value, text=text)
        if text in _TRUTHS:
            return Node("constant", value=_TRUTHS[text], text=text)
        path = path_of(text)
        return Node("field", value=Field(str(path[0]) if len(path) == 1 else text, path), text=text)

    def _comparison(self, tree: ast.Compare, depth: int) -> Node:
        ops = [_COMPARISONS[type(each)] for each in tree.ops]
        sides, text = [self.build(tree.left, depth - 1)], self._source(tree)
        for op, side in zip(ops, tree.comparators, strict=True):
            is_last = side is tree.comparators[-1]
            if isinstance(side, ast.List | ast.Tuple | ast.Set) and "in" in op and is_last:
                sides.append(Node("list", tuple(self.build(e, depth - 1) for e in side.elts)))
            else:
                sides.append(self.build(side, depth - 1))
        pairs = [Node(op, pair, text=text) for op, pair in zip(ops, pairwise(sides), strict=True)]
        return pairs[0] if len(pairs) == 1 else Node("and", tuple(pairs), text=text)

    def _function(self, tree: ast.Name, count: int) -> str:
        if (name := self._source(tree)) not in FUNCTIONS:
            close = difflib.get_close_matches(name.lower(), FUNCTIONS, n=1) or FUNCTIONS
            raise self._error(tree, f"there is no such function; try {', '.join(close)}")
        takes_many = name in ("min", "max")
        if count < 2 if takes_many else count != 1:
            wanted = "two or more arguments" if takes_many else "one argument"
            raise self._error(tree, f"{name} takes {wanted}")
        return name

    def _numeric(self, tree: ast.expr, node: Node) -> Node:
        if any(each.is_text for each in node.arguments):
            raise self._error(tree, "this needs numbers, and is given text")
        return node

    def _source(self, tree: ast.expr) -> str:
        return self._text[tree.col_offset : tree.end_col_offset]

    def _error(self, tree: ast.expr, problem: str) -> ExpressionError:
        return ExpressionError(self._text, tree.col_offset, problem)


def _as_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
