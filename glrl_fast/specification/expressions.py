"""The language of attribute expressions, and its parser. docs/expressions.md describes it.

From the loosest binding to the tightest:

    |        &        == != < <= > >= in        + -        * /        -x +x ~x        **

No word of a function or of `in` is reserved: its place tells it from a column of that name.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np

from glrl_fast.errors import InputError, suggest

MAX_LENGTH = 20_000
MAX_NESTING = 50
NORMALISERS = ("max", "mean")

_ONE_ARGUMENT = ("abs", "exp", "log", "sqrt", "missing", "number", "previous", *NORMALISERS)
_PARAMETERS = dict.fromkeys(_ONE_ARGUMENT, ("x",)) | {
    "fill": ("x", "value"),
    "clip": ("x", "low", "high"),
}
_PREFIXES = ("-", "+", "~")
_COMPARISON, _PREFIX, _POWER = 3, 6, 7
_BINDINGS = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">=", "in"), _COMPARISON),
    "+": 4,
    "-": 4,
    "*": 5,
    "/": 5,
    "**": _POWER,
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

    kind: str  # number, column, text, call, prefix, infix, or among, whose value is what `in` lists
    value: Any
    start: int
    end: int
    arguments: tuple["Expression", ...] = ()  # of a call

    @property
    def n_operands(self) -> int:
        """How many results of earlier steps it takes."""
        return {"prefix": 1, "among": 1, "infix": 2}.get(self.kind, 0)

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    @property
    def column(self) -> str | None:
        """x, if this is the column x or previous(x). Only these can stand for text."""
        if self.calls("previous"):
            return self.arguments[0].steps[-1].column
        return self.value if self.kind == "column" else None


@dataclass(frozen=True)
class Expression:
    """A parsed expression. The operators are flat, so a long sum needs no deep recursion."""

    source: str
    steps: tuple[Step, ...]

    def walk(self, reduced: bool = True) -> Iterator[Step]:
        """Every step, in calls too; with `reduced`, also those inside max() and mean()."""
        for step in self.steps:
            if reduced or not step.calls(*NORMALISERS):
                for argument in step.arguments:
                    yield from argument.walk(reduced)
            yield step

    def columns(self, reduced: bool = True) -> list[str]:
        """The names used, in order; with `reduced`, also those inside max() and mean()."""
        return list(dict.fromkeys(s.value for s in self.walk(reduced) if s.kind == "column"))

    def compared_texts(self) -> list[tuple[str, str]]:
        """(column, text) for each quoted text that a column is compared with."""
        pairs = []
        for part in (self, *(argument for step in self.walk() for argument in step.arguments)):
            for at, step in enumerate(part.steps):
                sides = part.steps[at - step.n_operands : at]
                if step.kind == "among":
                    texts = [value for value in step.value if isinstance(value, str)]
                elif step.kind == "infix" and not any(side.n_operands for side in sides):
                    texts = [side.value for side in sides if side.kind == "text"]
                else:
                    continue
                pairs += [(side.column, text) for side in sides if side.column for text in texts]
        return list(dict.fromkeys(pairs))

    def with_constant(self, name: str, value: float) -> "Expression":
        """This expression with a number in place of a column."""
        steps = (
            step._replace(kind="number", value=float(value))
            if (step.kind, step.value) == ("column", name)
            else step._replace(
                arguments=tuple(each.with_constant(name, value) for each in step.arguments)
            )
            for step in self.steps
        )
        return Expression(self.source, tuple(steps))

    def is_multiple_of(self, name: str) -> bool:
        """Whether this is the column times something free of it, as `a * x / 2 - x` is of x."""
        powers: list[int] = []
        for step in self.steps:
            operands = [powers.pop() for _ in range(step.n_operands)][::-1]
            if not operands:
                if any(name in argument.columns() for argument in step.arguments):
                    return False
                powers.append(int((step.kind, step.value) == ("column", name)))
            elif step.value == "*":
                powers.append(sum(operands))
            elif (
                not any(operands)
                or (step.value == "/" and not operands[1])
                or (step.value in ("+", "-") and len(set(operands)) == 1)
            ):
                powers.append(operands[0])
            else:
                return False
        return powers == [1]

    def canonical(self) -> str:
        """A spelling that does not depend on spaces, needless brackets or the kind of quotes.

        Saved fits hold normalisers under it, so it must not change.
        """
        stack: list[str] = []
        for kind, value, _, _, arguments in self.steps:
            if kind == "infix":
                right = stack.pop()
                stack.append(f"({stack.pop()} {value} {right})")
            elif kind == "prefix":
                stack.append(f"({value}{stack.pop()})")
            elif kind == "among":
                stack.append(f"({stack.pop()} in ({', '.join(map(_literal, value))}))")
            elif kind == "call":
                stack.append(f"{value}({', '.join(each.canonical() for each in arguments)})")
            elif kind == "column":
                is_plain = re.fullmatch(_WORD, value) and value not in _TRUTHS
                stack.append(value if is_plain else f"`{value}`")
            else:
                stack.append(_literal(value))
        spelling = stack.pop()
        return spelling[1:-1] if spelling.startswith("(") else spelling

    def quote(self, step: Step) -> str:
        """A step's text, for a message."""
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


def _literal(value: float | str) -> str:
    return repr(value).removesuffix(".0")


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

    def emit(self, kind: str, value: Any, start: int, *arguments: Expression) -> None:
        self.steps.append(Step(kind, value, start, self.read_to, arguments))

    def read_operations(self, looser: int, depth: int) -> None:
        """Read an operand, and every operator after it that binds more tightly than `looser`."""
        if depth > MAX_NESTING:
            self.fail(f"The nesting is over {MAX_NESTING} deep. Compute part of it as a column.")
        start, previous = self.token.start, 0
        self.read_operand(depth)
        while (binding := self.next_binding()) > looser:
            if binding == previous == _COMPARISON:
                self.fail("Comparisons cannot be chained. Write (a < x) & (x < b).")
            operator, previous = self.advance(), binding
            if operator.value in ("in", "not"):
                self.read_membership(operator, start)
                continue
            if binding == _POWER:  # groups from the right
                self.read_operations(_PREFIX, depth + 1)
            else:
                self.read_operations(binding, depth)
            self.emit("infix", operator.value, start)

    def next_binding(self) -> int:
        """0 if no operator follows."""
        return _BINDINGS.get("in" if self.token.value == "not" else self.token.value, 0)

    def read_membership(self, operator: Step, start: int) -> None:
        if operator.value == "not" and self.advance().value != "in":
            self.fail("Write not in (…), or ~ before a condition.", operator)
        opening = self.advance()
        if opening.value not in ("(", "["):
            self.fail("List the values in brackets: highway in ('primary', 'trunk').", opening)
        closing = ")" if opening.value == "(" else "]"
        values = [self.read_literal()]
        while self.token.value == ",":
            self.advance()
            if self.token.value != closing:
                values.append(self.read_literal())
        if self.token.value != closing:
            self.fail(f"A comma or the closing {closing} is needed here.")
        if len(set(map(type, values))) > 1:
            self.fail("This list mixes text and numbers. Quote all of them or none.", opening)
        self.advance()
        self.emit("among", tuple(sorted(set(values))), start)
        if operator.value == "not":
            self.emit("prefix", "~", start)

    def read_literal(self) -> Any:
        if self.token.kind == "text":
            return self.advance().value[1:-1]
        sign = self.advance().value if self.token.value in ("-", "+") else "+"
        if self.token.kind != "number" and self.token.value not in _TRUTHS:
            self.fail("A number or quoted text is needed here, as in ('primary', 'trunk').")
        self.read_operand(0)
        return self.steps.pop().value * (-1 if sign == "-" else 1)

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
            self.read_operations(0, depth + 1)
            self.close(token)
        elif value in ("'", '"', "`"):
            self.fail(f"This {value} encloses nothing. Add the closing {value}.", token)
        else:
            self.fail("A number or a column name is needed here.", token)

    def read_call(self, name: Step, depth: int) -> None:
        function = name.value
        if function not in _PARAMETERS:
            self.fail(f"There is no function {function!r}. {suggest(function, _PARAMETERS)}", name)
        parameters = _PARAMETERS[function]
        count = ("one argument", "two arguments", "three arguments")[len(parameters) - 1]
        usage = f"{function}({', '.join(parameters)}) takes {count}."
        if function == "max":
            usage += " To bound a value, write clip(x, low, high)."
        opening, arguments = self.token, list[Expression]()
        for _ in parameters:
            if self.token.value == ")":
                self.fail(usage)
            if arguments and self.token.value != ",":
                self.close(opening)
            self.advance()
            first = len(self.steps)
            self.read_operations(0, depth + 1)
            arguments.append(Expression(self.source, tuple(self.steps[first:])))
            del self.steps[first:]
        if self.token.value == ",":
            self.fail(f"{usage} Decimals are written with a point.")
        self.close(opening)
        last = arguments[-1].steps[-1]
        if function == "number" and last.kind != "column":
            self.fail("number() takes the name of a column, as in number(maxspeed).", last)
        if function == "fill" and last.kind == "text":
            self.fail(
                "Only numbers are filled. Missing text is '': write x in ('paved', '').", last
            )
        self.emit("call", function, name.start, *arguments)

    def close(self, opening: Step) -> None:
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
            self.fail("Decimals are written with a point, and a list of values follows `in`.")
        self.fail(
            f"An operator is needed here ({' '.join(_BINDINGS)}). "
            "Put a name with spaces or punctuation in backticks, as in `sidewalk width`."
        )

    def fail(self, problem: str, token: Step | None = None) -> NoReturn:
        place = (token or self.token).start
        first = max(0, place - 40)
        excerpt = re.sub(r"\s", " ", self.source[first : place + 40])
        raise InputError(
            f"At character {place + 1}: {problem}\n    {excerpt}\n    {' ' * (place - first)}^"
        )
