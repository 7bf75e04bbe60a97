"""Merge text labels that are the same, and warn of those that only look alike.

Unicode can write an accented letter as one character or as a letter and an accent, and files from
different systems mix the two. Such labels are the same text, and are merged. Labels that only look
alike, such as Boy and boy, may be meant to differ, and are kept apart with a warning.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd

from pymlfa.errors import DataWarning, warn

# The soft hyphen, zero-width characters and direction marks, which come along with pasted text.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_MOST_SHOWN = 4


def merge_unicode_forms(frame: pd.DataFrame, fitted: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return a frame in which each label of a column has one Unicode form.

    A label that has several takes the composed one (NFC), which is what keyboards type. A label
    that the `fitted` frame has too takes the form that it has there. All others stay as they are.
    """
    merged = frame.copy(deep=False)
    for position, (name, values) in enumerate(frame.items()):
        known = _text_labels(fitted[name]) if fitted is not None and name in fitted else []
        if respellings := _respellings(_text_labels(values), set(known)):
            merged.isetitem(position, _respelled(values, respellings))
    return merged


def warn_of_similar_labels(values: pd.Series) -> None:
    """Warn of labels that differ only in case, spacing, or characters that print alike."""
    spellings = defaultdict(list)
    for label in _text_labels(values, declared=False):
        folded = unicodedata.normalize("NFKC", label).translate(_INVISIBLE).casefold()
        spellings[" ".join(folded.split())].append(label)
    similar = [labels for labels in spellings.values() if len(labels) > 1]
    if similar:
        shown = "; ".join(" and ".join(map(repr, labels)) for labels in similar[:_MOST_SHOWN])
        warn(
            f"Column {values.name!r} has labels that differ only in case, spacing or the like, and "
            f"they count as different: {shown}{'; ...' * (len(similar) > _MOST_SHOWN)}. If they "
            "are one label, spell it one way. If not, rename one to end this warning.",
            DataWarning,
        )


def _text_labels(values: pd.Series, declared: bool = True) -> list[str]:
    """Return the distinct values that are text, and with `declared` also unused categories."""
    if values.dtype.kind in "biufcmM":
        return []
    if declared and isinstance(values.dtype, pd.CategoricalDtype):
        distinct = values.cat.categories
    else:
        try:
            distinct = values.unique()
        except (TypeError, NotImplementedError):
            # Lists and the like are no labels.
            return []
    return [str(label) for label in distinct.tolist() if isinstance(label, str)]


def _respellings(labels: list[str], known: Collection[str]) -> dict[str, str]:
    """Map each label that must change to its new Unicode form. `known` labels keep theirs."""
    composed = {label: unicodedata.normalize("NFC", label) for label in labels}
    chosen = {form: form for form, count in Counter(composed.values()).items() if count > 1}
    chosen |= {unicodedata.normalize("NFC", label): label for label in sorted(known)}
    return {
        label: chosen[form]
        for label, form in composed.items()
        if label not in known and chosen.get(form, label) != label
    }


def _respelled(values: pd.Series, respellings: dict[str, str]) -> pd.Series:
    """Return the column with its labels replaced, merging the categories that become equal."""
    if str(values.dtype).startswith("dictionary"):
        categories = values.array.__arrow_array__().to_pandas().set_axis(values.index)
        return _respelled(categories, respellings)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values.mask(values.isin(list(respellings)), values.map(respellings).to_numpy())
    new_codes, labels = pd.factorize(values.cat.categories.map(lambda x: respellings.get(x, x)))
    codes = np.r_[new_codes, -1][values.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, labels, values.cat.ordered), values.index)
