"""Reference values and real data."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxquad as jq

ROOT = Path(__file__).parents[1]
REFERENCE = json.loads((ROOT / "tests/data/reference.json").read_text())

LINE_X = np.arange(1.0, 10)[:, None]
LINE_Y = np.array([2.0, 1, 5, 4, 9, 6, 8, 15, 10])

_FAMILIES = {name.lower(): name for name in jq.__all__ if name[0].isupper()}
_FAMILIES["chi2"] = "ChiSquare"


def quadrangle_of(case):
    """The quadrangle that a row of the reference values names."""
    family = getattr(jq, _FAMILIES[case["name"].replace("_", "")])
    return family(**{k: np.inf if v == "inf" else v for k, v in case["params"].items()})


def restricted(name):
    """The path of a data set that may not be redistributed; skips if it is absent."""
    path = Path(os.environ.get("JAXQUAD_DATA", ROOT.parent / "shared/data")) / name
    if not path.exists():
        pytest.skip(f"{name} is not in JAXQUAD_DATA")
    return path


def engel():
    frame = pd.read_csv(ROOT / "tests/data/engel.csv")
    return frame[["income"]], frame["foodexp"]


def stackloss():
    frame = pd.read_csv(ROOT / "tests/data/stackloss.csv")
    return frame.drop(columns="STACKLOSS"), frame["STACKLOSS"]
