"""Decode the bytes of a text file, and detect the encoding if none is stated.

Unicode is recognised by its byte order mark or its byte patterns. Any other file is in a legacy
code page, which is guessed from its non-ASCII words with the help of charset-normalizer.
"""

import codecs
import re

import charset_normalizer

from pymlfa.errors import DataWarning, Error, warn

# UTF-32's marks begin with UTF-16's, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN, _CENTRAL = "cp1252", "cp1250"
# In order of preference, for when the detector rates several alike.
_CODE_PAGES = [
    _WESTERN, _CENTRAL, "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254",
    "cp1255", "cp1256", "cp1257", "mac_roman", "cp850",
]  # fmt: skip
_NON_ASCII_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
# The non-ASCII signs that may well stand before a letter: quotes, dashes and the like.
_PUNCTUATION = "\u00a0\u2018\u2019\u201c\u201d\u2013\u2014\u2026\u20ac\u00b0\u00ab\u00bb"
_SAMPLE_WORDS = 500


def decode(
    content: bytes, name: str, error: type[Error], remedy: str, encoding: str | None = None
) -> str:
    """Return the text, with every line ending in \\n.

    Messages call the file `name`, are raised as `error`, and end in `remedy`, which tells the user
    how to state the encoding.
    """
    chosen = (
        encoding or _unicode_encoding(content) or _guess_code_page(content, name, error, remedy)
    )
    try:
        text = content.decode(chosen)
    except LookupError:
        raise error(f"There is no encoding {chosen!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as failure:
        line = content.count(b"\n", 0, getattr(failure, "start", 0)) + 1
        raise error(f"Line {line} of {name} is not {chosen} text. {remedy}") from None
    if _CONTROL.search(text):
        raise error(f"{name} is not text, or it is damaged. If it is text: {remedy}")
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(content: bytes) -> str | None:
    """Return the file's Unicode encoding, or None if it seems to be in a code page."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    # Code pages almost never form UTF-8 by chance, so a file that mostly does is damaged UTF-8.
    text = content.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd") - content.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", errors="ignore")) - invalid
    return "utf-8" if valid >= 3 * invalid or b"\0" in start else None


def _guess_code_page(content: bytes, name: str, error: type[Error], remedy: str) -> str:
    """Return the likeliest code page, with a warning unless it is clearly Western European.

    The detector is given only the non-ASCII words, since a table's numbers would swamp them.
    """
    words = list(dict.fromkeys(_NON_ASCII_WORD.findall(content)))
    sample = b" ".join(words[:_SAMPLE_WORDS])
    latin = not re.search(rb"[\x80-\xff]{4}", sample)
    possible = [page for page in _CODE_PAGES if _decodes(content, page)]
    # Where the two commonest agree, as on umlauts, little is left to doubt.
    agree = possible[:2] == [_WESTERN, _CENTRAL] and content.decode(_WESTERN) == content.decode(
        _CENTRAL
    )
    if latin and agree and not _count_oddities(sample.decode(_WESTERN)):
        return _WESTERN
    matches = charset_normalizer.from_bytes(
        sample, threshold=1.0, cp_isolation=possible, preemptive_behaviour=False
    )
    scores = {
        page: (_count_oddities(str(match)), 0.0)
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


def _count_oddities(words: str) -> int:
    """Count the signs of a wrong code page: stray symbols, and capitals inside words.

    This replaces the detector's rating for Latin scripts, where a few words tell it little.
    """
    count = 0
    for before, character, after in zip(f" {words}", words, f"{words[1:]} ", strict=False):
        if character.isalpha():
            count += not character.isascii() and character.isupper() and before.islower()
        else:
            count += not character.isascii() and character not in _PUNCTUATION and after.isalpha()
    return count


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
