import ast
import doctest
import gc
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import core
from core import Iterates, Model
from tests import data


def test_core_imports_only_numpy_and_the_standard_library_and_does_no_io():
    folder = Path(core.__file__).parent
    sources = [path.read_text() for path in folder.rglob("*.py")]
    compiled = [path.read_text() for path in folder.rglob("*.p[xy][dx]")]
    assert compiled
    for module in re.findall(r"^ *(?:from|import) ([\w.]+)", "\n".join(compiled), re.MULTILINE):
        sources += [f"import {module}"] * (not module.startswith(("libc.", "cpython")))
    imported = set()
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module.partition(".")[0])
    assert imported - sys.stdlib_module_names == {"core", "numpy"}
    assert not imported & {"os", "io", "pathlib", "socket", "time", "logging", "pickle", "random"}


@pytest.mark.parametrize("module", [core.model, core.iterates])
def test_the_docstrings_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > failed == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "huber"}, "loss must be one of linear, logistic"),
        ({"level": 95}, "level must be from 0.5"),
        ({"level": "0.9"}, "level must be"),
        ({"level": None}, "level must be"),
        ({"intercept": "no"}, "intercept must be true or false"),
        ({"half_life": 0}, "half_life must be at least"),
        ({"quantile": 0.9}, "quantile needs loss='quantile'"),
        ({"covariance": "overlapping"}, "covariance='overlapping'.*method='asgd'"),
        ({"covariance": "random-scaling"}, "covariance='random-scaling'.*method='asgd'"),
        ({"step": 0.1}, "step needs method='asgd'"),
        ({"method": "asgd", "half_life": 100}, "half_life needs method='newton'"),
        ({"method": "asgd", "loss": "quantile", "covariance": "plug-in"}, "plug-in.*quantile"),
        ({"method": "asgd", "diagonal": True, "covariance": "plug-in"}, "plug-in.*diagonal"),
        ({"method": "asgd", "start": 3}, "start must be a list"),
        ({"stop": "width"}, "stop and tolerance"),
        ({"freeze": True}, "freeze needs"),
        ({"always_valid": True, "half_life": 100}, "always_valid.*half_life"),
    ],
)
def test_settings_that_make_no_sense_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        Model(**settings)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        ([1, 2], [1, 2], r"shape \(rows, columns\)"),
        ([[1, 2, 3]], [1, 2], "y has the shape"),
        ([[1, 2]], [1], "2 columns, but the model has 3"),
        ([["a", 2, 3]], [1], "X must hold real numbers"),
        ([[1j, 2, 3]], [1], "X must hold real numbers"),
        ([[1, None, 3]], [1], "column 1 is nan"),
    ],
)
def test_rows_of_the_wrong_shape_or_type_are_refused(X, y, message):
    model = Model()
    model.update(*data.rows(n=5))
    with pytest.raises(ValueError, match=message):
        model.update(X, y)
    assert model.n == 5


def test_the_column_limit():
    Model().update(np.ones((1, 256)), [1])
    with pytest.raises(ValueError, match="limit of 256"):
        Model().update(np.ones((1, 100_000)), [1])


def test_reporting_settings_change_the_interval_and_not_the_fit():
    model, wide = Model(), Model(level=0.99)
    for each in (model, wide):
        each.update(*data.rows())
    assert (wide.result().upper > model.result().upper).all()
    model.report_with(level=0.99)
    assert model.to_bytes() == wide.to_bytes()
    with pytest.raises(ValueError, match="loss cannot change"):
        model.report_with(loss="poisson")


def test_iterates_refuse_what_they_cannot_use():
    path = Iterates()
    path.update([1, 2])
    for bad, message in ([1, 2, 3], "3 entries, not 2"), ([[1, 2], [1, np.nan]], "row 1"):
        with pytest.raises(ValueError, match=message):
            path.update(bad)
    assert path.n == 1
    with pytest.raises(ValueError, match="plug-in"):
        Iterates(covariance="plug-in")


@pytest.mark.parametrize("method", ["newton", "asgd"])
@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson", "quantile"])
def test_a_model_is_freed_without_the_cycle_collector(loss, method):
    def use():
        model = Model(loss, method=method)
        model.update(np.random.default_rng(0).normal(size=(2000, 2)), np.arange(2000) % 2)
        model.add_columns()
        model.result()

    use()  # a first call may import, or fill a cache
    gc.collect()
    gc.disable()
    try:
        use()
        assert gc.collect() == 0
    finally:
        gc.enable()
