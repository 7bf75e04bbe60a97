"""Published data sets and R peers, which may be absent. docs/validation.md lists their sources."""

import os
import shutil
import subprocess
from pathlib import Path

_BESIDE_THE_CLONE = Path(__file__).resolve().parents[2] / "shared" / "data"
FOLDER = Path(os.environ.get("PYMLFA_REFERENCE_DATA", _BESIDE_THE_CLONE))

SCIENCE_ITEMS = ["es_core", "biol_core", "biol_r3", "biol_r4", "phys_core", "phys_r2"]
COUNT_FACTORS = {
    "a": ["y1", "y2", "y3", "y6"],
    "b": ["y4", "y5", "y6", "y3"],
    "c": ["y7", "y8", "y9"],
}


def why_absent(name: str) -> str | None:
    if (FOLDER / f"{name}.csv").is_file():
        return None
    return f"{name}.csv is not in {FOLDER}; set PYMLFA_REFERENCE_DATA to its folder"


def r_has(package: str) -> bool:
    probe = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode
    )
