"""The code lists that define a suicide attempt, applied before any mapping."""

import re
import tomllib
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from transglmc.ehr.codes import INITIAL

ROLES = ("self_harm", "injury", "disorder")
_LISTS = {9: ROLES, 10: (*ROLES, "self_harm_by_intent")}
_ENTRY = re.compile(r"([A-Z0-9]{3,7})(?:-([A-Z0-9]{3,7}))?")

# The subcategories whose fifth character, not the sixth, is the intent (Hedegaard et al. 2018).
_INTENT_IS_FIFTH = re.compile(
    r"T(36|37|39|43|45|47|49|5[1-46-9]|6[0-35])9|T414|T427|T58[01]|T61[01]|T64[08]"
)


@dataclass(frozen=True)
class AttemptCodes:
    """Ranges of undotted code prefixes, by ICD version and list name."""

    ranges: dict[tuple[int, str], list[tuple[str, str]]]

    def roles(self, code: str, version: int) -> set[str]:
        """Which of self-harm, injury and disorder an undotted code stands for."""
        found = {
            name
            for name in _LISTS[version]
            if any(low <= code[: len(low)] <= high for low, high in self.ranges[version, name])
        }
        if version == 9:
            return found
        if code[6:] and code[6:] not in INITIAL:
            return found & {"disorder"}
        intent = code[4:5] if _INTENT_IS_FIFTH.match(code) else code[5:6]
        if "self_harm_by_intent" in found and intent == "2":
            found.add("self_harm")
        if "T36" <= code[:3] <= "T50" and intent in ("5", "6"):
            found.discard("injury")
        return found - {"self_harm_by_intent"}


def load_attempt_codes(path: str | Path | None) -> AttemptCodes:
    """Read the lists from a TOML file; the project's own when ``path`` is None."""
    source = files("transglmc.ehr") / "attempt_codes.toml" if path is None else Path(path)
    try:
        content = tomllib.loads(source.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"The attempt codes in {source.name} are not TOML: {error}") from error
    ranges = {}
    for version, names in _LISTS.items():
        section = content.get(f"icd{version}")
        if not isinstance(section, dict) or set(section) != set(names):
            raise ValueError(f"{source.name} needs [icd{version}] with exactly the lists {names}.")
        for name in names:
            if not isinstance(section[name], list):
                raise ValueError(f"icd{version}.{name} in {source.name} must be a list of codes.")
            ranges[version, name] = [_prefix_range(entry) for entry in section[name]]
    return AttemptCodes(ranges)


def _prefix_range(entry: object) -> tuple[str, str]:
    if isinstance(entry, str) and (match := _ENTRY.fullmatch(re.sub(r"[.\s]", "", entry.upper()))):
        low, high = match[1], match[2] or match[1]
        if len(low) == len(high) and low <= high:
            return low, high
    raise ValueError(
        f'The attempt code {entry!r} is neither a quoted code, such as "T14.91", nor a rising '
        'range with ends of equal length, such as "X71-X83".'
    )
