"""Write down a release's interface and its stored format.

    python tests/released/record.py FOLDER

Run it with that release installed. Each folder beside it is named after a release's commit.
"""

import inspect
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import sksmi


def stored_imputations():
    """Return three imputations with every ordinary kind of column."""
    shared = pd.DataFrame(
        {
            "age": [31, 45, 58, 27],
            "smoker": [True, False, False, True],
            "Impnr": [1, 1, 2, 2],
            "name, quoted": ["a b", 'c "d"', "é", "f"],
        },
        index=["p3", "p1", "p4", "p2"],
    )
    return [
        shared.assign(
            bmi=[22.5, 24 + i / 8, 1e-7, 30.25],
            region=["n", "s", "nsw"[i], "w"],
            gap=[1, np.nan, 2, 3],
        )
        for i in range(3)
    ]


def signatures():
    """Return the parameters of every public callable, as (name, kind, default)."""
    parameters = {}
    for module in (
        sksmi,
        sksmi.datasets,
        sksmi.devices,
        sksmi.exceptions,
        sksmi.inference,
        sksmi.models,
        sksmi.plotting,
    ):
        for name in module.__all__:
            item = getattr(module, name)
            path = f"{module.__name__}.{name}"
            members = {path: item}
            if inspect.isclass(item):
                sksmi_bases = [base for base in item.__mro__ if base.__module__.startswith("sksmi")]
                names = {
                    n for base in sksmi_bases for n in vars(base) if not n.startswith(("_", "set_"))
                }
                members |= {f"{path}.{n}": getattr(item, n) for n in sorted(names)}
            parameters |= {key: _parameters(member) for key, member in members.items()}
    return parameters


def _parameters(item):
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
        return []
    parameters = inspect.signature(item).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


if __name__ == "__main__":
    from analyses import results

    folder = Path(sys.argv[1])
    for file, records in {"signatures": signatures(), "results": results()}.items():
        lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in records.items())
        (folder / f"{file}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    sksmi.Imputations(stored_imputations()).to_long().to_csv(folder / "format_1.csv", index=False)
