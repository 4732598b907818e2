"""Writes a dict as a job file for the Go program, which alone knows what a job's keys mean."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Mapping, Sequence

from ._errors import InputError

FILE_NAME = "/dev/stdin"
MAX_DEPTH = 32
# JSON allows these in a string, but YAML refuses them or takes them for the end of a line.
NOT_PLAIN_YAML = re.compile("[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]")
PLACE_IN_MESSAGE = re.compile(re.escape(FILE_NAME) + r"(?::(\d+)(?::\d+)?)?(?=:)")

Keys = tuple["str | int", ...]


class JobText:
    """JSON with one value on each line, so that a line in a message stands for a place in the dict."""

    def __init__(self, job: Mapping[str, object]) -> None:
        self._lines: list[str] = []
        self._keys: list[Keys] = []  # of each line
        self._add_value("", job, ())

    def encode(self) -> bytes:
        return "\n".join(self._lines).encode()

    def name_places(self, messages: str) -> str:
        """Put the likes of job['steps']['fit'] in place of each file and line."""

        def name(found: re.Match[str]) -> str:
            line = int(found[1] or 0)
            return place(self._keys[line - 1] if 0 < line <= len(self._keys) else ())

        return PLACE_IN_MESSAGE.sub(name, messages)

    def _add_line(self, text: str, keys: Keys) -> None:
        self._lines.append(text)
        self._keys.append(keys)

    def _add_value(self, label: str, value: object, keys: Keys) -> None:
        if len(keys) > MAX_DEPTH:
            raise InputError(f"{place(keys[:4])}: this is nested too deeply, or contains itself")
        value = plain(value, keys)
        if isinstance(value, Mapping):
            self._add_line(label + "{", keys)
            for count, (key, item) in enumerate(value.items()):
                if not isinstance(key, str):
                    raise InputError(f"{place(keys)}: the key {key!r} must be a str")
                self._add_item(count, scalar(key, keys) + ": ", item, (*keys, key))
            self._lines[-1] += "}"
        elif isinstance(value, Sequence) and not isinstance(value, (str, bytes, bytearray)):
            self._add_line(label + "[", keys)
            for count, item in enumerate(value):
                self._add_item(count, "", item, (*keys, count))
            self._lines[-1] += "]"
        else:
            self._add_line(label + scalar(value, keys), keys)

    def _add_item(self, count: int, label: str, value: object, keys: Keys) -> None:
        if count > 0:
            self._lines[-1] += ","
        self._add_value(" " + label, value, keys)


def plain(value: object, keys: Keys) -> object:
    """Convert what Python users write for a text, a number or a list."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range) and value.step == 1 and 0 <= value.start < value.stop and takes_range(keys):
        return f"{value.start}..{value.stop - 1}"
    to_list = getattr(value, "tolist", None)  # NumPy's arrays and numbers, and pandas' columns
    return to_list() if to_list else value


def takes_range(keys: Keys) -> bool:
    """Whether a job file has a notation here that spares listing a million numbers."""
    names = [key for key in keys if isinstance(key, str)]
    return len(names) > 1 and isinstance(keys[-1], str) and names[-2] in ("for", "split")


def scalar(value: object, keys: Keys) -> str:
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{place(keys)}: a job cannot hold the number {value}: write it as a str")
    if not (value is None or isinstance(value, (str, int, float))):
        kind = type(value).__name__
        raise InputError(f"{place(keys)}: a job cannot hold a {kind}: use a str, a number, a path, a list or a dict")
    text = json.dumps(value, ensure_ascii=False)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InputError(f"{place(keys)}: {value!r} is not valid Unicode") from None
    return NOT_PLAIN_YAML.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def place(keys: Keys) -> str:
    return "job" + "".join(f"[{key!r}]" for key in keys)
