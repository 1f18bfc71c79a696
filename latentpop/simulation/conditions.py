"""Conditions on population rates, written as text such as "E1 - E2 > 10 and I < 30".

The text is parsed and never executed:

    condition  = comparison (("and" | "or") comparison)*        "and" binds first
    comparison = sum (("<" | "<=" | ">" | ">=") sum)+
    sum        = ["+" | "-"] term (("+" | "-") term)*
    term       = number | [number "*"] population
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from latentpop.errors import InputError, suggest

Rates = Mapping[str, float]
Condition = Callable[[Rates], bool]

_RELATIONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_SIGNS = {"+": 1.0, "-": -1.0}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_ADVICE = "Compare sums of rates (Hz), such as 'E1 - 2 * E2 > 10', and join them by 'and' or 'or'."


class _Token(NamedTuple):
    kind: str  # "population", "number", or the symbol itself
    text: str


#: A sum of factors times rates. None stands for the number 1.
_Sum = list[tuple[float, str | None]]


def parse_condition(text: str, populations: Sequence[str]) -> Condition:
    """Return a function of the rates, by population, that says whether `text` holds.

    >>> holds = parse_condition("E - 2 * I > 10 or 1 < I <= 2", ["E", "I"])
    >>> holds({"E": 20, "I": 4}), holds({"E": 20, "I": 5}), holds({"E": 0, "I": 2})
    (True, False, True)
    """
    try:
        options = [
            [test for part in _split(option, {"and"}) for test in _read_comparison(part)]
            for option in _split(list(_scan(text, populations)), {"or"})
        ]
    except InputError as error:
        raise InputError(f"Cannot read the condition {text!r}: {error}") from None
    return lambda rates: any(all(test(rates) for test in option) for option in options)


def _scan(text: str, populations: Sequence[str]) -> Iterator[_Token]:
    # The longest name first, so that names may hold spaces or symbols, as "L2/3e" does.
    bare = [name for name in populations if name.strip() and not re.fullmatch(_NUMBER, name)]
    names = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(
        rf"""(?P<quote>["'])(?P<quoted>.*?)(?P=quote)|(?P<population>{names})(?!\w)"""
        rf"|(?P<number>{_NUMBER})(?!\w)|(?P<symbol>[<>]=?|[-+*]|(?:and|or)(?!\w))"
        r"|(?P<word>\w+)|(?P<other>\S)"
    )
    for match in pattern.finditer(text):
        kind = str(match.lastgroup)
        word = match[kind]
        if kind == "other":
            raise InputError(f"{word!r} has no meaning here. {_ADVICE}")
        if kind in ("quoted", "word"):
            if word not in populations:
                raise InputError(f"there is no population {word!r}. {suggest(word, populations)}")
            kind = "population"
        if kind == "number" and not math.isfinite(float(word)):
            raise InputError(f"{word} is too large.")
        yield _Token(word if kind == "symbol" else kind, word)


def _split(tokens: list[_Token], separators: set[str]) -> list[list[_Token]]:
    cuts = [place for place, token in enumerate(tokens) if token.kind in separators]
    return [tokens[start + 1 : stop] for start, stop in pairwise([-1, *cuts, len(tokens)])]


def _read_comparison(tokens: list[_Token]) -> Iterator[Condition]:
    relations = [_RELATIONS[token.kind] for token in tokens if token.kind in _RELATIONS]
    if not relations:
        raise InputError(f"a comparison lacks its < or >. {_ADVICE}")
    sums = [_read_sum(side) for side in _split(tokens, set(_RELATIONS))]
    for relation, (left, right) in zip(relations, pairwise(sums), strict=True):
        if all(name is None for _, name in left + right):
            raise InputError(
                "a comparison names no population. Put a name that is a number in quotes."
            )
        yield partial(_compare, relation, left, right)


def _compare(relation: Callable[..., bool], left: _Sum, right: _Sum, rates: Rates) -> bool:
    def total(terms: _Sum) -> float:
        return sum(factor if name is None else factor * rates[name] for factor, name in terms)

    return relation(total(left), total(right))


def _read_sum(tokens: list[_Token]) -> _Sum:
    if not tokens or tokens[0].kind not in _SIGNS:
        tokens = [_Token("+", "+"), *tokens]
    signs = [_SIGNS[token.kind] for token in tokens if token.kind in _SIGNS]
    terms: _Sum = []
    for sign, term in zip(signs, _split(tokens, set(_SIGNS))[1:], strict=True):
        match term:
            case [("number", number)]:
                terms.append((sign * float(number), None))
            case [("population", name)]:
                terms.append((sign, name))
            case [("number", number), ("*", _), ("population", name)]:
                terms.append((sign * float(number), name))
            case _:
                found = repr(" ".join(token.text for token in term)) if term else "nothing"
                raise InputError(f"expected a number or a population, but found {found}. {_ADVICE}")
    return terms
