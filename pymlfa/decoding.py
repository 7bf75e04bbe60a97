"""Text from the bytes of a file, whatever program saved it."""

import codecs
import re

import charset_normalizer

from pymlfa.errors import DataWarning, Error, warn

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN, _CENTRAL = "cp1252", "cp1250"
# In order of preference, where the detector finds several equally tidy.
_CODE_PAGES = [
    _WESTERN, _CENTRAL, "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254",
    "cp1255", "cp1256", "cp1257", "mac_roman", "cp850",
]  # fmt: skip
_FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_PUNCTUATION = "\u00a0\u2018\u2019\u201c\u201d\u2013\u2014\u2026\u20ac\u00b0\u00ab\u00bb"
_SAMPLE_WORDS = 500


def decode(
    content: bytes, name: str, error: type[Error], remedy: str, encoding: str | None = None
) -> str:
    """With every line ending in \\n. `remedy` tells the user how to settle the encoding."""
    chosen = encoding or _evident(content) or _code_page(content, name, error, remedy)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise error(f"There is no encoding {chosen!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as found:
        line = content.count(b"\n", 0, getattr(found, "start", 0)) + 1
        raise error(f"Line {line} of {name} is not {chosen} text. {remedy}") from None
    if _CONTROL.search(text):
        raise error(f"{name} is not text, or it is damaged. If it is text: {remedy}")
    # DOS programs end a file with Ctrl-Z.
    return re.sub("\r\r?\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _evident(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    # Code pages almost never form UTF-8 by chance, so a file that mostly does is damaged UTF-8.
    text = content.decode("utf-8", errors="replace")
    wrong = text.count("\ufffd") - content.count("\ufffd".encode())
    right = len(text) - len(text.encode("ascii", errors="ignore")) - wrong
    return "utf-8" if right >= 3 * wrong or b"\0" in start else None


def _code_page(content: bytes, name: str, error: type[Error], remedy: str) -> str:
    """The detector sees only the words that matter, which a table's numbers would drown."""
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(content)))
    sample = b" ".join(words[:_SAMPLE_WORDS])
    latin = not re.search(rb"[\x80-\xff]{4}", sample)
    possible = [page for page in _CODE_PAGES if _decodes(content, page)]
    # Where the two commonest agree, as on umlauts, little is left to doubt.
    agree = possible[:2] == [_WESTERN, _CENTRAL] and content.decode(_WESTERN) == content.decode(
        _CENTRAL
    )
    if latin and agree and not _oddities(sample.decode(_WESTERN)):
        return _WESTERN
    matches = charset_normalizer.from_bytes(
        sample, threshold=1.0, cp_isolation=possible, preemptive_behaviour=False
    )
    scores = {
        page: (_oddities(str(match)), 0.0)
        if latin
        else (round(match.chaos, 1), -round(match.coherence, 1))
        for match in matches
        for page in match.could_be_from_charset
        if page in possible and (not latin or page in (_WESTERN, _CENTRAL, "mac_roman", "cp850"))
    }
    if not scores:
        raise error(f"The encoding of {name} is not clear. {remedy}")
    chosen = min(scores, key=lambda page: (scores[page], possible.index(page)))
    examples = ", ".join(repr(word.decode(chosen, errors="replace")) for word in words[:3])
    warn(
        f"{name} is not Unicode, and was read as {chosen}, which gives {examples}. If that is "
        f"wrong: {remedy}",
        DataWarning,
    )
    return chosen


def _oddities(words: str) -> int:
    """A few Latin words tell the detector little. Misread, they hold stray symbols and capitals."""
    found = 0
    for before, own, after in zip(f" {words}", words, f"{words[1:]} ", strict=False):
        if own.isalpha():
            found += not own.isascii() and own.isupper() and before.islower()
        else:
            found += not own.isascii() and own not in _PUNCTUATION and after.isalpha()
    return found


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
