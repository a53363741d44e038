"""A term's attribute: an expression bound to the columns of a network and of a trips table."""

from functools import cached_property
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from glrl_fast.errors import InputError, suggest
from glrl_fast.network.network import ANGLE_COLUMNS, Network
from glrl_fast.specification.expressions import REDUCTIONS, Expression, Step, parse
from glrl_fast.support.arrays import Floats, Ints

_ALL = slice(None)


class Attribute:
    """The values of one term on links, on turns, or on the moves of trips.

    `level` is "link", "turn" or "trip": the finest kind of column among `columns`, the names used.
    A name is the network's if the network has it, and otherwise one of the `trip_columns`.

    A missing or infinite number is an error. Missing text counts as '', since map data leaves out
    the tags that do not apply: `bridge == 'yes'` is 0 there.

    max() and mean() are read from `normalisers`, or computed and stored there, so that whoever
    passes a fit's dictionary keeps the fitted values.
    """

    def __init__(
        self,
        name: str,
        text: str,
        network: Network,
        normalisers: dict[str, float],
        allow_trip_columns: bool,
    ) -> None:
        self.name, self.text = name, text
        self.network, self.normalisers = network, normalisers
        if not isinstance(text, str):
            self._fail(
                f"its attribute must be text, such as 'length' or '1', and not {text!r}. "
                "To hold a coefficient at a value, also name it in `fixed`."
            )
        try:
            self._expression = parse(text)
        except InputError as error:
            raise InputError(f"Term {name!r} cannot be read. {error}") from None

        self.columns = self._expression.columns()
        known = set(network._column_names)
        self.trip_columns = [column for column in self.columns if column not in known]
        if self.trip_columns and not allow_trip_columns:
            hint = "Only local terms may use columns of the trips table."
            self._require_of_network(self.trip_columns[0], hint)
        self._levels = {c: network._column(c)[0] if c in known else "trip" for c in self.columns}
        self.level = self._finest(self.columns)
        if self.level != "trip":
            self._values = self._on_all(self.level, self._expression)
            self._values.flags.writeable = False

    def on_links(self) -> Floats:
        """(n_links,), read-only, for an attribute of level "link"."""
        if self.level != "link":
            self._fail(f"it differs by {self.level}, so it has no one value for each link.")
        return self._values

    def on_turns(self) -> Floats:
        """(n_turns,), not to be written to. A link attribute belongs to the link entered."""
        if self.level == "trip":
            self._fail("it differs by trip, so it has no one value for each turn.")
        return (
            self._values if self.level == "turn" else self._values[self.network._topology.turn_to]
        )

    def on_moves(
        self, link: Ints, turn: Ints, trips: pd.DataFrame | None = None, trip: Ints | None = None
    ) -> Floats:
        """Values on entering link[i] by turn[i], for the trip in row trip[i] of `trips`.

        turn[i] = −1 is the choice of a first link, where turn columns are 0 or ''.
        """
        if self.level == "link":
            return self._values[link]
        if self.level == "trip":
            self._check_trip_columns(None if trip is None else trips)
            rows = _Rows(self, len(link), trips, link=link, turn=turn, trip=trip)
            return rows.evaluate(self._expression)
        values = self._values[turn] if len(self._values) else np.empty(len(turn))
        # First links are evaluated on request: log(turn_time) is fine until one is chosen.
        if len(first := np.flatnonzero(turn < 0)):
            rows = _Rows(self, len(first), link=link[first], turn=turn[first])
            values[first] = rows.evaluate(self._expression)
        return values

    @cached_property
    def uturn_multiple(self) -> float | None:
        """c if the attribute is c on U-turns and 0 on other turns and on first links, else None."""
        if self.level != "turn":
            return 0.0 if self.level == "link" and not self._values.any() else None
        topology = self.network._topology
        multiple = float(self._values[topology.is_uturn.argmax()]) if topology.n_turns else 0.0
        if not np.array_equal(self._values, multiple * topology.is_uturn):
            return None
        try:
            first = self.on_moves(np.arange(topology.n_links), np.full(topology.n_links, -1))
        except InputError:
            return None
        return None if first.any() else multiple

    def _finest(self, columns: list[str]) -> str:
        levels = (self._levels[column] for column in columns)
        return max(levels, key=("link", "turn", "trip").index, default="link")

    def _on_all(self, level: str, expression: Expression, trips: Any = None) -> Floats:
        topology = self.network._topology
        if level == "link":
            rows = _Rows(self, topology.n_links, trips, link=_ALL)
        elif level == "turn":
            rows = _Rows(self, topology.n_turns, trips, link=topology.turn_to, turn=_ALL)
        else:
            rows = _Rows(self, len(trips), trips, trip=_ALL)
        return rows.evaluate(expression)

    def _normaliser(self, function: str, argument: Expression, trips: Any) -> float:
        key = f"{function}({argument.canonical()})"
        if key not in self.normalisers:
            columns = argument.columns(reduced=False)
            level = self._finest(columns)
            if level == "trip" and any(self._levels[column] != "trip" for column in columns):
                self._fail(
                    f"{key} mixes columns of the network and of the trips table. "
                    f"Take {function}() of each apart."
                )
            values = self._on_all(level, argument, trips)
            value = float(REDUCTIONS[function](values)) if len(values) else np.nan
            if not np.isfinite(value):
                self._fail(f"{key} has no finite value over the {level}s. Write a number for it.")
            self.normalisers[key] = value
        return self.normalisers[key]

    def _check_trip_columns(self, trips: pd.DataFrame | None) -> None:
        available = [] if trips is None else list(trips.columns)
        for column in self.trip_columns:
            if column not in available:
                if column in ANGLE_COLUMNS:
                    self._require_of_network(column, "Or add the column yourself.")
                self._fail(
                    f"neither the network nor the trips table has a column {column!r}. "
                    + suggest(column, [*self.network._column_names, *available])
                )
            if available.count(column) > 1:
                self._fail(f"the trips table has several columns {column!r}. Rename or drop some.")

    def _require_of_network(self, column: str, hint: str) -> None:
        try:
            self.network._column(column)
        except InputError as error:
            self._fail(f"{error} {hint}")

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"Term {self.name!r}: {problem}") from None


class _Rows:
    """The scope of an expression. `positions` gives each row's link, turn or trip, or _ALL."""

    def __init__(self, attribute: Attribute, size: int, trips: Any = None, **positions: Any):
        self.attribute, self.size, self.trips, self.positions = attribute, size, trips, positions
        self.code_of = {"": 0}  # like the 0 of a turn column on a first link

    def evaluate(self, expression: Expression) -> Floats:
        values = np.empty(self.size)
        values[:] = expression.evaluate(self)
        return values

    def numbers(self, column: str) -> Floats:
        values = self._whole(column)
        if values.dtype.kind not in "biuf":
            values = self._convert(column, values)
        values = values.astype(np.float64, copy=False)
        if not (finite := np.isfinite(values)).all():
            remedy = "Fill in a value there, or leave the column out of the model."
            self._reject_column(column, ~finite, "is missing or infinite", remedy)
        return self._on_rows(column, values)

    def is_text(self, column: str) -> bool:
        values = self._whole(column)
        return values.dtype.kind in "OU" and any(isinstance(value, str) for value in values)

    def text_codes(self, operand: Step) -> Any:
        if operand.kind == "text":
            return self._code(operand.value)
        column = operand.value
        values = self._whole(column)
        try:
            codes, distinct = pd.factorize(values)
            all_text = all(isinstance(value, str) for value in distinct)
        except TypeError:  # lists cannot be hashed
            all_text = False
        if not all_text:
            bad = ~pd.isna(values) & np.array([not isinstance(value, str) for value in values])
            remedy = "Compare numbers without quotes, or give every row one text value."
            problem = f"is compared with text but holds {_plain(values, bad.argmax())!r}"
            self._reject_column(column, bad, problem, remedy)
        # A missing value has the code −1, and so takes the last entry.
        return self._on_rows(column, np.array([*map(self._code, distinct), 0])[codes])

    def reduce(self, function: str, argument: Expression) -> float:
        return self.attribute._normaliser(function, argument, self.trips)

    def reject(self, bad: Any, problem: str, remedy: str) -> NoReturn:
        place = ""
        if np.ndim(bad):
            row, others = int(bad.argmax()), int(bad.sum()) - 1
            at = {level: row if at is _ALL else at[row] for level, at in self.positions.items()}
            place = f" on {self._describe(**at)}" + (f" and {others:,} more" if others else "")
        self.attribute._fail(f"{problem}{place}. {remedy}")

    def _code(self, text: str) -> int:
        return self.code_of.setdefault(text, len(self.code_of))

    def _whole(self, column: str) -> np.ndarray:
        if self.attribute._levels[column] == "trip":
            return self.trips[column].to_numpy()
        return self.attribute.network._column(column)[1]

    def _on_rows(self, column: str, values: np.ndarray) -> np.ndarray:
        level = self.attribute._levels[column]
        at = self.positions[level]
        if level == "turn" and at is not _ALL:
            values = np.append(values, 0)  # for turn −1
        return values[at]

    def _convert(self, column: str, values: np.ndarray) -> Floats:
        """Numbers held as Python objects, with NaN for the missing ones."""
        missing = pd.isna(values)
        is_number = [isinstance(value, Real | np.bool_) for value in values]
        bad = ~missing & ~(np.array(is_number, bool) & (values.dtype == object))
        if bad.any():
            remedy = "Convert it to numbers (pandas.to_numeric), or compare it: column == 'text'."
            problem = f"is used as a number but holds {_plain(values, bad.argmax())!r}"
            self._reject_column(column, bad, problem, remedy)
        return np.where(missing, np.nan, values.astype(object))

    def _reject_column(self, column: str, bad: Any, problem: str, remedy: str) -> NoReturn:
        whole = _Rows(self.attribute, len(bad), self.trips)
        whole.positions[self.attribute._levels[column]] = _ALL
        whole.reject(bad, f"column {column!r} {problem}", remedy)

    def _describe(self, link: Any = None, turn: Any = None, trip: Any = None) -> str:
        """A row by the user's ids."""
        ids, topology = self.attribute.network.link_ids, self.attribute.network._topology
        parts = []
        if turn is not None and turn >= 0:
            left, entered = (_plain(ids, k[turn]) for k in (topology.turn_from, topology.turn_to))
            parts.append(f"the turn from link {left!r} to link {entered!r}")
        elif link is not None:
            as_first = "" if turn is None else " (as a first link, where turn columns are 0)"
            parts.append(f"link {_plain(ids, link)!r}{as_first}")
        if trip is not None:
            parts.append(f"trip {_plain(self.trips.index, trip)!r}")
        return " of ".join(parts)


def _plain(values: Any, position: Any) -> object:
    """An entry as a Python object, which prints without NumPy's type."""
    return values[position : position + 1].tolist()[0]
