"""Make column names obey each program's rules. A name that obeys them is left alone."""

import re
import string
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from pymlfa.files import unused


@dataclass(frozen=True)
class NameRules:
    """One program's rules for the names of variables."""

    longest: int
    reserved: str
    """A regular expression for the names that the program or the layout keeps for itself."""
    punctuation: str = "_"
    """What a name may hold beside letters and digits."""
    leading_underscore: bool = False
    ascii_only: bool = False
    counts_bytes: bool = False
    case_sensitive: bool = False

    def legal_names(self, names: Iterable[str]) -> list[str]:
        """Make the names legal and distinct. Those that are legal already have the first claim."""
        given = list(names)
        stems = [self._legal_characters(name) for name in given]
        legal, taken = [""] * len(given), set()
        for position in sorted(range(len(given)), key=lambda k: self._cut(stems[k]) != given[k]):
            name, number = self._cut(stems[position]), 1
            while self._key(name) in taken or re.fullmatch(self.reserved, self._key(name)):
                number += 1
                name = self._cut(stems[position], f"_{number}")
            legal[position] = name
            taken.add(self._key(name))
        return legal

    def _key(self, name: str) -> str:
        return name if self.case_sensitive else name.casefold()

    def _cut(self, stem: str, suffix: str = "") -> str:
        """Shorten `stem` so that it fits the length limit with `suffix` added."""
        room = self.longest - len(suffix)
        stem = cut_to_bytes(stem, room) if self.counts_bytes else stem[:room]
        # In SPSS a full stop at the end of a name would end the command.
        return stem.rstrip(".") + suffix

    def _legal_characters(self, name: str) -> str:
        """Replace forbidden characters by underscores, and put a v before a forbidden start."""
        text = unicodedata.normalize("NFKC", name)
        if self.ascii_only:
            text = unicodedata.normalize("NFKD", text.replace("ß", "ss"))
            text = text.encode("ascii", "ignore").decode()
        allowed = string.digits + self.punctuation
        spaced = "".join(x if x.isalpha() or x in allowed else " " for x in text)
        text = "_".join(spaced.split())
        starts_well = text[:1].isalpha() or (self.leading_underscore and text.startswith("_"))
        return text if starts_well else f"v{text}"


def distinct_names(names: list[str], reserved: list[str]) -> list[str]:
    """Add underscores to repeated and reserved names, for formats that have no other rules."""
    taken = list(reserved)
    for name in names:
        taken.append(unused(name, taken + names) if name in taken else name)
    return taken[len(reserved) :]


def cut_to_bytes(text: str, size: int) -> str:
    """Shorten text to at most `size` bytes of UTF-8, without splitting a character."""
    return text.encode()[:size].decode(errors="ignore")


STATA = NameRules(
    longest=32,
    reserved=r"byte|double|float|if|in|int|long|str\d+|strL|using|with|imp"
    r"|_(|all|b|coef|cons|n|N|pi|pred|rc|se|skip|mi_(m|id|miss))"
    r"|_r_(b|ci|cri|crlb|crub|df|lb|p|se|ub|z)",
    leading_underscore=True,
    case_sensitive=True,
)
SPSS = NameRules(
    longest=64,
    reserved="all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with|imputation_",
    punctuation="_.@#$",
    counts_bytes=True,
)
MPLUS = NameRules(
    longest=8, reserved="all|are|at|by|ind|is|mod|on|pon|pwith|via|with|xwith", ascii_only=True
)
