"""The examples in the docstrings, the README and the manual."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquad as jq
from tests.datasets import ROOT


def docstrings():
    for found in pkgutil.walk_packages(jq.__path__, "jaxquad."):
        if not found.name.endswith("__main__"):
            yield from doctest.DocTestFinder().find(
                importlib.import_module(found.name), globs={}
            )


def pages():
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        blocks = re.findall(
            r"```pycon\n(.*?)```", path.read_text(encoding="utf-8"), re.S
        )
        yield doctest.DocTestParser().get_doctest(
            "\n".join(blocks), {}, path.name, str(path), 0
        )


EXAMPLES = [test for test in (*docstrings(), *pages()) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name)
def test_example(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs |= {"jq": jq, "np": np, "jnp": jnp, "jax": jax, "pd": pd}
    runner = doctest.DocTestRunner(
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    with jax.numpy_rank_promotion("allow"):
        assert runner.run(example).failed == 0
