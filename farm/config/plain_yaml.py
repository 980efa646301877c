"""YAML as text: every value stays as it was typed, so that 12:00:00 is not 43200, nor the account 0123 octal."""

import re
from typing import Any

import yaml

from farm.config.files import DEEPEST
from farm.errors import InputError

MOST_VALUES = 20_000
"""The most values in a file, with every alias written out."""


def _check_size(text: str, place: str) -> None:
    """Refuse YAML that is nested too deep or is too long, before anything recurses into it."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, yaml.SafeLoader)):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        _check_limits(depth, count // 2, f"{place}, line {event.start_mark.line + 1 if event.start_mark else 1}")


def _check_limits(depth: int, count: int, place: str) -> None:
    if depth > DEEPEST:
        raise InputError(f"{place}: nested more than {DEEPEST} deep, which no cluster file needs.")
    if count > MOST_VALUES:
        raise InputError(f"{place}: more than {MOST_VALUES:,} values, counting aliases, which no cluster file needs.")


class _NodeReader:
    def __init__(self, place: str) -> None:
        self._place, self._count = place, 0

    def _place_of(self, node: yaml.Node) -> str:
        return f"{self._place}, line {node.start_mark.line + 1}"

    def value(self, node: yaml.Node, depth: int = 0) -> Any:
        self._count += 1
        _check_limits(depth, self._count, self._place_of(node))
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._table(node, depth + 1)
        if node.value.startswith(tuple("“”‘’„")):
            raise InputError(f'{self._place_of(node)}: use straight quotes (") in {node.value[:60]}.')
        if node.value.startswith(tuple("−–—")):
            raise InputError(f"{self._place_of(node)}: use plain hyphens (-) in {node.value[:60]}.")
        return None if node.tag.endswith(":null") else node.value

    def _table(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        """Turn a mapping into a dict. Its own keys win over those merged in by <<, and none may be given twice."""
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for key, child in node.value:
            value = self.value(child, depth)
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{self._place_of(key)}: a key must be one word. Write key: value.")
            if key.tag.endswith(":merge"):
                for table in value if isinstance(value, list) else [value]:
                    if not isinstance(table, dict):
                        raise InputError(f"{self._place_of(key)}: << takes the alias of a table, as in <<: *defaults.")
                    merged = table | merged
            elif key.value in own:
                raise InputError(f"{self._place_of(key)}: {key.value} is given twice. Keep one.")
            else:
                own[key.value] = value
        return merged | own


def parse(text: str, place: str) -> Any:
    """Parse YAML into tables, lists, text and None."""
    # YAML allows tabs after a colon, before a comment and at the end of a line, but PyYAML does not.
    text = re.sub(r"(?m)(?<![ \t])[ \t]++(?=#|$)|(?<=\w:)\t+", lambda match: " " * len(match[0]), text)
    try:
        _check_size(text, place)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark, lines = error.problem_mark or error.context_mark, text.split("\n")
        number = min(mark.line if mark else 0, len(lines) - 1)
        line, hint = lines[number], "Check the indentation and quotes, and put a space after each colon."
        if "\t" in line:
            hint = "Use spaces, not tabs."
        raise InputError(f"{place}, line {number + 1}: {error.problem} in `{line.strip()[:80]}`. {hint}") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise InputError(f"{place}, line {number}: this holds a control character. Delete it.") from None
    return None if root is None else _NodeReader(place).value(root)
