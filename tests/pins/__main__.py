"""Record the pins that are missing: python -m tests.pins

An existing pin changes only if an option asks for it, and every change is printed.
"""

import argparse
from fnmatch import fnmatchcase

from tests.pins import models, results, signatures, studies
from tests.pins.store import differences, read_pins, write_pins


def topics():
    """For each file of pins, its keys and the function that records one."""
    interface = signatures.interface()
    return {
        "signatures": (list(interface), interface.get),
        "densities": (models.MODELS, models.record_density),
        "saved_forms": (models.MODELS, models.record_saved_form),
        "results": (results.RESULTS, results.record_result),
        "studies": (list(studies.STUDIES), studies.record_study),
    }


def redrawn(key, pin):
    """Return a result's pin with new values in the fields that random numbers affect."""
    fields = results.outcome(key)
    return pin | {"seeded": {name: fields[name] for name in pin["seeded"]}}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.pins", description=__doc__)
    parser.add_argument(
        "--replace",
        action="append",
        default=[],
        metavar="PATTERN",
        help="record these again, as in 'densities/mixed: *', or drop them if their case is gone",
    )
    parser.add_argument(
        "--redraw",
        action="store_true",
        help="accept that a seed now gives other draws, and keep the results' exact fields",
    )
    options = parser.parse_args()
    for topic, (keys, record) in topics().items():
        pins = dict(read_pins(topic))
        for key in dict.fromkeys([*keys, *pins]):
            name = f"{topic}/{key}"
            replacing = any(fnmatchcase(name, pattern) for pattern in options.replace)
            if key not in pins:
                pins[key] = record(key)
                print(f"Added {name}")
            elif key not in keys:
                if replacing:
                    del pins[key]
                    print(f"Dropped {name}")
            elif replacing or (options.redraw and topic == "results"):
                pin = record(key) if replacing else redrawn(key, pins[key])
                if changes := differences(pins[key], pin):
                    pins[key] = pin
                    print(f"Replaced {name}", *changes, sep="\n    ")
        write_pins(topic, pins)


if __name__ == "__main__":
    main()
