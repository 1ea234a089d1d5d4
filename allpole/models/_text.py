"""A model file's text: strict JSON, or JSON5 as people edit it, within limits that keep it quick.

pyjson5 reads JSON5 some 300 times as fast as the pure-Python json5, which a bass line needs.
"""

import itertools
import json
import re
from typing import Any

import pyjson5

from allpole._errors import ArgumentError
from allpole.models._fields import repeated_field

MOST_BYTES = 2**28

_MOST_VALUES = 15_000_000
_MOST_MARKS = 5_000_000
_MOST_EDITED_TOKENS = 1_000_000
_MOST_DEPTH = 16
# What word processors put in. No name or value in a model holds any of these.
_TYPED_AS = {'"': "\u201c\u201d\u201e", "'": "\u2018\u2019", "-": "\u2212\u2013", " ": "\u200b\x1a"}
_TOKEN = re.compile(
    r"""[ \t\n0-9.,+-]*+ (?: (?<=[0-9.]) [eE] [ \t\n0-9.,+-]*+ )*+
    (?: (?P<comment> (?://|\#) [^\n]*+ | /\* .*? (?:\*/|\Z) )
      | (?P<name> " (?:[^"\\\n]++|\\.)*+ "? | ' (?:[^'\\\n]++|\\.)*+ '? | [\w\\]++ )
      | (?P<mark> \S )
      | \s++ | \Z )""",
    re.VERBOSE | re.DOTALL,
)
_WORDS = {word.lower(): word for word in ("true", "false", "null", "NaN", "Infinity")}


def parse(content: bytes) -> Any:
    """Return the lists, dicts and values that a file holds."""
    check_size(content)
    text = content.decode(json.detect_encoding(content), errors="replace")
    for meant, typed in _TYPED_AS.items():
        for character in typed:
            text = text.replace(character, meant)
    try:
        return json.loads(text, object_pairs_hook=_reject_repeats)
    except ArgumentError:
        raise
    except (ValueError, RecursionError):
        return _parse_edited(text)


def check_size(content: bytes) -> None:
    """Refuse a file that would be slow to parse."""
    if len(content) > MOST_BYTES:
        raise ArgumentError(f"it is larger than {MOST_BYTES >> 20} MiB, the limit for a model file")
    marks = content.translate(None, bytes(set(range(256)) - set(b',"[{:')))
    commas = marks.count(b",")
    _check_count(commas, _MOST_VALUES, "values")
    _check_count(len(marks) - commas, _MOST_MARKS, "quotes, brackets and colons")


def _check_count(count: int, most: int, things: str) -> None:
    if count > most:
        raise ArgumentError(f"it has more than {most:,} {things}, the limit for a model file")


def _reject_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = {}
    for name, value in pairs:
        if name in values:
            raise repeated_field(name)
        values[name] = value
    return values


def _parse_edited(text: str) -> Any:
    if "{" not in text or "\0" in text[:64]:
        raise ArgumentError("it is not JSON; give a file that allpole fit wrote")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return pyjson5.decode(_as_json5(text), maxdepth=_MOST_DEPTH)
    except pyjson5.Json5DecoderException as error:
        raise _broken(text, error) from None


def _as_json5(text: str) -> str:
    """Do what pyjson5 does not: take # comments and True, and refuse a repeated field.

    Every character keeps its position, so that an error can give its line.
    """
    pieces: list[str] = []
    scopes: list[set[str]] = []
    copied, name = 0, ""
    tokens = _TOKEN.finditer(text)
    for match in itertools.islice(tokens, _MOST_EDITED_TOKENS):
        if (kind := match.lastgroup) is None:
            continue
        token = edited = match[kind]
        if kind == "name":
            name, edited = token, _WORDS.get(token.lower(), token)
        elif kind == "comment":
            is_open = token.startswith("/*") and not token.endswith("*/", 2)
            edited = token if is_open else " " * len(token)
        elif token in "[{":
            scopes.append(set())
            _check_count(len(scopes), _MOST_DEPTH, "levels of brackets")
        elif not scopes or token not in "]}:" or (token == ":" and not name):
            break  # pyjson5 will say what is wrong here.
        elif token == ":":
            name = name if name[0] in "\"'" else f'"{name}"'
            name = pyjson5.decode(name) if "\\" in name else name[1:-1]
            if name in scopes[-1]:
                raise repeated_field(name)
            scopes[-1].add(name)
            name = ""
        else:
            scopes.pop()
        if edited != token:
            pieces += text[copied : match.start(kind)], edited
            copied = match.end()
    else:
        count = _MOST_EDITED_TOKENS + (next(tokens, None) is not None)
        _check_count(count, _MOST_EDITED_TOKENS, "words, brackets and comments in JSON5")
    return "".join([*pieces, text[copied:]])


def _broken(text: str, error: pyjson5.Json5DecoderException) -> ArgumentError:
    # pyjson5 gives the position only within its message, counting from 1.
    message = str(error.message)
    near = re.search(r"near (\d+)", message)
    position = max(int(near[1]) - 1, 0) if near else len(text)
    line, column = text.count("\n", 0, position) + 1, position - text.rfind("\n", 0, position)
    found = text[position : position + 20].partition("\n")[0]
    if found.startswith("\ufffd"):
        cause = "a character there is not UTF-8; save the file as UTF-8"
    elif "NumericLiteral" in message:
        cause = f"{found!r} does not start with a finite number"
    elif isinstance(error, pyjson5.Json5EOF):
        cause = "what starts there is never closed; the file may be cut short"
    else:
        cause = f"{found!r} is unexpected; check the commas, quotes and decimal points near it"
    return ArgumentError(f"its JSON is broken at line {line}, column {column} ({cause})")
