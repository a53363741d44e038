"""The language of attribute expressions: a parser, and an evaluator over arrays.

From the loosest binding to the tightest:

    |        &        == != < <= > >=        + -        * /        -x +x ~x        **

Operands are numbers, True and False, column names (in backticks unless they are plain words),
quoted text (beside == and != only), abs(x), log(x), sqrt(x), max(x) and mean(x).
Conditions give 0 or 1, and `&`, `|` and `~` take nothing else.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from glrl_fast.errors import InputError, suggest

MAX_LENGTH = 20_000
MAX_NESTING = 50
REDUCTIONS: dict[str, Callable[..., Any]] = {"max": np.max, "mean": np.mean}

_FUNCTIONS: dict[str, Callable[..., Any]] = {"abs": np.abs, "log": np.log, "sqrt": np.sqrt}
_PREFIXES: dict[str, Callable[..., Any]] = {"-": np.negative, "+": np.positive, "~": np.logical_not}
_COMPARISON, _PREFIX, _POWER = 3, 6, 7
_INFIXES: dict[str, tuple[int, Callable[..., Any]]] = {
    "|": (1, np.logical_or),
    "&": (2, np.logical_and),
    "==": (_COMPARISON, np.equal),
    "!=": (_COMPARISON, np.not_equal),
    "<": (_COMPARISON, np.less),
    "<=": (_COMPARISON, np.less_equal),
    ">": (_COMPARISON, np.greater),
    ">=": (_COMPARISON, np.greater_equal),
    "+": (4, np.add),
    "-": (4, np.subtract),
    "*": (5, np.multiply),
    "/": (5, np.divide),
    "**": (_POWER, np.power),
}
_TRUTHS = {"True": 1.0, "False": 0.0}
_SPELLED = {"=": "==", "^": "**", "!": "~", "not": "~", "and": "&", "&&": "&", "or": "|", "||": "|"}
_WORD = r"[^\W\d]\w*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<word>{_WORD})"
    r"|(?P<column>`[^`]+`)"
    r"""|(?P<text>'[^']*'|"[^"]*")"""
    r"|(?P<symbol>\*\*|[=!<>]=|&&|\|\||\S)"
)


class Step(NamedTuple):
    """One instruction of an expression in postfix order, and the stretch of text it stands for."""

    kind: str  # number, column, text, prefix, function, infix or reduction
    value: Any
    start: int
    end: int
    argument: "Expression | None" = None  # of a reduction, which has rows of its own


class Scope(Protocol):
    """The rows that an expression is evaluated on."""

    def numbers(self, column: str) -> Any:
        """The column as finite float64 values."""

    def is_text(self, column: str) -> bool: ...

    def text_codes(self, operand: Step) -> Any:
        """Integers for a column or for quoted text, equal where the texts are equal."""

    def reduce(self, function: str, argument: "Expression") -> float: ...

    def reject(self, bad: Any, problem: str, remedy: str) -> NoReturn:
        """Raise an error that names the first row where `bad` holds."""


@dataclass(frozen=True)
class Expression:
    """A parsed expression. The steps are flat, so a long sum needs no deep recursion."""

    source: str
    steps: tuple[Step, ...]

    def columns(self, reduced: bool = True) -> list[str]:
        """The names used, in order; with `reduced`, also those inside max() and mean()."""
        names: list[str] = []
        for step in self.steps:
            if step.kind == "column":
                names.append(step.value)
            elif step.argument and reduced:
                names += step.argument.columns()
        return list(dict.fromkeys(names))

    def canonical(self) -> str:
        """A spelling that does not depend on spaces, needless brackets or the kind of quotes."""
        stack: list[str] = []
        for kind, value, _, _, argument in self.steps:
            if kind == "infix":
                right = stack.pop()
                stack.append(f"({stack.pop()} {value} {right})")
            elif kind == "prefix":
                stack.append(f"({value}{stack.pop()})")
            elif kind == "function":
                stack.append(f"{value}({_unbracketed(stack.pop())})")
            elif argument:
                stack.append(f"{value}({argument.canonical()})")
            elif kind == "column":
                is_plain = re.fullmatch(_WORD, value) and value not in _TRUTHS
                stack.append(value if is_plain else f"`{value}`")
            else:
                stack.append(repr(value).removesuffix(".0"))
        return _unbracketed(stack.pop())

    def evaluate(self, scope: Scope) -> Any:
        """Finite float64 values on the scope's rows, or one number if no column is used."""
        # Columns and text wait as None, since only their operator tells how to read them.
        stack: list[tuple[Step, Any]] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if step.kind in ("column", "text"):
                    values = None
                elif step.kind == "number":
                    values = np.float64(step.value)
                elif step.argument:
                    values = np.float64(scope.reduce(step.value, step.argument))
                else:
                    count = 2 if step.kind == "infix" else 1
                    values = self._apply(step, stack[-count:], scope)
                    del stack[-count:]
                stack.append((step, values))
        return self._numbers(*stack.pop(), scope)

    def _apply(self, step: Step, operands: list[tuple[Step, Any]], scope: Scope) -> Any:
        if step.kind == "infix":
            function = _INFIXES[step.value][1]
        else:
            function = (_PREFIXES | _FUNCTIONS)[step.value]
        if step.value in ("==", "!=") and all(values is None for _, values in operands):
            sides = [side for side, _ in operands]
            if any(side.kind == "text" or scope.is_text(side.value) for side in sides):
                return function(*map(scope.text_codes, sides)).astype(np.float64)

        inputs = [self._numbers(*operand, scope) for operand in operands]
        if step.value in ("&", "|", "~"):
            for (side, _), values in zip(operands, inputs, strict=True):
                if (bad := (values != 0) & (values != 1)).any():
                    remedy = f"{step.value} takes conditions: write one, such as (x > 0)."
                    scope.reject(bad, f"{self._quote(side)} is neither 0 nor 1", remedy)
        result = function(*inputs).astype(np.float64, copy=False)
        # Checked at every step, or a comparison further on could hide it.
        if not (finite := np.isfinite(result)).all():
            remedy = "Correct the data or keep the operands in range, as in log(1 + x)."
            scope.reject(~finite, f"{self._quote(step)} is not a finite number", remedy)
        return result

    def _numbers(self, step: Step, values: Any, scope: Scope) -> Any:
        if step.kind == "text":
            remedy = "Compare text with a column (highway == 'primary'); put names in backticks."
            scope.reject(True, f"the text {step.value!r} is used as a number", remedy)
        return scope.numbers(step.value) if values is None else values

    def _quote(self, step: Step) -> str:
        part = self.source[step.start : step.end]
        return part if len(part) <= 80 else f"{part[:40]}…{part[-40:]}"


def parse(source: str) -> Expression:
    """Parse an expression, or raise an InputError that points at the mistake."""
    if len(source) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(source):,} characters and the limit is {MAX_LENGTH:,}. "
            "Compute part of it as a column."
        )
    parser = _Parser(source)
    parser.read_operations(0, 0)
    if parser.token.kind != "end":
        parser.fail_after_operand()
    return Expression(source, tuple(parser.steps))


def _unbracketed(spelling: str) -> str:
    return spelling[1:-1] if spelling.startswith("(") else spelling


def _tokens(source: str) -> Iterator[Step]:
    for match in _TOKEN.finditer(source):
        yield Step(str(match.lastgroup), match.group(), *match.span())
    yield Step("end", "", len(source), len(source))


class _Parser:
    """Precedence climbing. It recurses on nesting only, and that is limited."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.steps: list[Step] = []
        self.tokens = _tokens(source)
        self.token = next(self.tokens)
        self.read_to = 0

    def advance(self) -> Step:
        token, self.token = self.token, next(self.tokens, self.token)
        self.read_to = token.end
        return token

    def emit(self, kind: str, value: Any, start: int, argument: Expression | None = None) -> None:
        self.steps.append(Step(kind, value, start, self.read_to, argument))

    def read_operations(self, looser: int, depth: int) -> None:
        """Read an operand, and every operator after it that binds more tightly than `looser`."""
        if depth > MAX_NESTING:
            self.fail(f"The nesting is over {MAX_NESTING} deep. Compute part of it as a column.")
        start, previous = self.token.start, 0
        self.read_operand(depth)
        while self.token.value in _INFIXES and (binding := _INFIXES[self.token.value][0]) > looser:
            if binding == previous == _COMPARISON:
                self.fail("Comparisons cannot be chained. Write (a < x) & (x < b).")
            symbol, previous = self.advance().value, binding
            if binding == _POWER:  # groups from the right
                self.read_operations(_PREFIX, depth + 1)
            else:
                self.read_operations(binding, depth)
            self.emit("infix", symbol, start)

    def read_operand(self, depth: int) -> None:
        token = self.advance()
        kind, value, start = token.kind, token.value, token.start
        if kind == "number":
            if not np.isfinite(float(value)):
                self.fail("This number is too large. Use a smaller unit.", token)
            self.emit(kind, float(value), start)
        elif kind in ("column", "text"):
            self.emit(kind, value[1:-1], start)
        elif value in _TRUTHS:
            self.emit("number", _TRUTHS[value], start)
        elif value in _SPELLED:
            self.fail(f"Write {_SPELLED[value]} in place of {value!r}.", token)
        elif kind == "word" and self.token.value == "(":
            self.read_call(token, depth)
        elif kind == "word":
            self.emit("column", value, start)
        elif value in _PREFIXES:
            self.read_operations(_PREFIX, depth + 1)
            self.emit("prefix", value, start)
        elif value == "(":
            self.read_bracketed(token, depth)
        elif value in ("'", '"', "`"):
            self.fail(f"This {value} encloses nothing. Add the closing {value}.", token)
        else:
            self.fail("A number or a column name is needed here.", token)

    def read_call(self, name: Step, depth: int) -> None:
        known = [*_FUNCTIONS, *REDUCTIONS]
        if name.value not in known:
            self.fail(f"There is no function {name.value!r}. {suggest(name.value, known)}", name)
        first = len(self.steps)
        self.read_bracketed(self.advance(), depth)
        if name.value in _FUNCTIONS:
            self.emit("function", name.value, name.start)
        else:
            argument = Expression(self.source, tuple(self.steps[first:]))
            del self.steps[first:]
            self.emit("reduction", name.value, name.start, argument)

    def read_bracketed(self, opening: Step, depth: int) -> None:
        self.read_operations(0, depth + 1)
        if self.token.kind == "end":
            self.fail("This bracket is never closed. Add a ).", opening)
        if self.token.value != ")":
            self.fail_after_operand()
        self.advance()

    def fail_after_operand(self) -> NoReturn:
        value = self.token.value
        if value in _SPELLED:
            self.fail(f"Write {_SPELLED[value]} in place of {value!r}.")
        if value == ")":
            self.fail("This bracket was never opened. Remove it.")
        if value == ",":
            self.fail("Functions take one argument, and decimals are written with a point.")
        self.fail(
            f"An operator is needed here ({' '.join(_INFIXES)}). "
            "Put a name with spaces or punctuation in backticks, as in `sidewalk width`."
        )

    def fail(self, problem: str, token: Step | None = None) -> NoReturn:
        place = (token or self.token).start
        first = max(0, place - 40)
        excerpt = re.sub(r"\s", " ", self.source[first : place + 40])
        raise InputError(
            f"At character {place + 1}: {problem}\n    {excerpt}\n    {' ' * (place - first)}^"
        )
