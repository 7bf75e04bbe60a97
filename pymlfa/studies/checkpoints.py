"""Store a study's finished fits: a line of JSON that describes the study, then one per fit.

The first line has `pymlfa_checkpoint`, the format's version, and all that the results depend on:
`study`, `sampler settings`, `random_seed`, and the study's own arguments under their public names.
A fit's line has its `key`, `status`, `notes` and `result`, and, if its model was built, pymlfa's
`version` and the fingerprint of the `model`, and for `measurement_error` that of the
`measurement_errors`. With varying paths, `coefficients_in_path_units` says how they were
standardised. Later releases must resume from these same words.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

from pymlfa.errors import StudyError, listing
from pymlfa.files import PathLike, as_target
from pymlfa.writing import staging

type Record = dict[str, Any]

_FORMAT = "pymlfa_checkpoint"
_FIELDS = {"key", "status", "notes", "result"}


def as_text(record: Mapping[str, Any]) -> str:
    """Return a record as one line of JSON, with NumPy's scalars as plain numbers."""
    return json.dumps(record, default=lambda x: x.item() if hasattr(x, "item") else str(x))


class Checkpoint:
    """A study's `header`, and the `records` of its finished fits by key.

    Only the process that runs the study writes to the file. Without a path nothing is written.
    """

    def __init__(self, path: PathLike | None, header: Record, seeded: bool) -> None:
        """Open or create the file. A study that is not `seeded` takes its seed from the file."""
        self.header: Record = json.loads(as_text({_FORMAT: 1} | header))
        self.records: dict[str, Record] = {}
        self.path = None if path is None else as_target(path, "The checkpoint", StudyError)
        if self.path is None:
            return
        text = self.path.read_bytes() if self.path.exists() else b""
        if text.strip():
            self._read(text, seeded)
        # Writing it anew drops a line that a kill cut short.
        with staging(self.path.parent) as folder:
            lines = (f"{as_text(record)}\n" for record in (self.header, *self.records.values()))
            (folder / self.path.name).write_text("".join(lines), encoding="utf-8")

    def _read(self, text: bytes, seeded: bool) -> None:
        """Load the records, after checking that the file's header matches this study's."""
        decoded = text.decode(json.detect_encoding(text), errors="replace")
        first, *lines = [line for line in decoded.splitlines() if line.strip()] or [""]
        header = _parse(first)
        if header.get(_FORMAT) != 1:
            raise StudyError(
                f"{self.path} is not a checkpoint of this pymlfa. Choose another path."
            )
        if not seeded:
            self.header["random_seed"] = header.get("random_seed")
        if changed := [x for x in self.header | header if self.header.get(x) != header.get(x)]:
            raise self.mismatch(listing(changed))
        for number, record in enumerate(map(_parse, lines), start=2):
            if set(record) >= _FIELDS:
                self.records[record["key"]] = record
            elif number <= len(lines):  # Only the last line can have been cut short.
                raise StudyError(
                    f"Line {number} of {self.path} is damaged. Delete that line, and its fit will "
                    "be run again."
                )

    def mismatch(self, what: str) -> StudyError:
        return StudyError(
            f"{self.path} belongs to a study with other {what}. Restore them, or choose another "
            "path."
        )

    def add(self, record: Record) -> None:
        self.records[record["key"]] = record
        if self.path is not None:
            with self.path.open("a", encoding="utf-8") as file:
                file.write(f"{as_text(record)}\n")
                file.flush()
                os.fsync(file.fileno())


def _parse(line: str) -> Record:
    """Return the JSON object on a line, or an empty one if the line is damaged."""
    try:
        parsed = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return parsed if isinstance(parsed, dict) else {}
