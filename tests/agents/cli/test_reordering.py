import subprocess
import sys

import numpy as np
import orjson
import pytest

from core import Model
from streamci.cli import reordering
from tests import data

NOTE = "read again in random order"


def table(X, y, key="k"):
    rows = (f"{key},{a!r},{b!r},{c!r},{t!r}\n" for a, b, c, t in np.c_[X, y].tolist())
    return "".join(rows)


def by_target(loss, n):
    X, y = data.rows(loss, n)
    order = y.argsort(kind="stable")
    return X[order], y[order]


@pytest.fixture
def fit(run, tmp_path):
    def fit(text, *flags):
        (tmp_path / "rows").write_text("key,a,b,c,y\n" + text)
        flags = "--target", "y", "--key", "key", "--json", *flags
        status, out, errors = run("fit", tmp_path / "rows", *flags)
        assert status == 0, errors
        return {update["key"]: update for update in map(orjson.loads, out.splitlines())}, errors

    return fit


def column(update, name):
    return np.array([entry[name] for entry in update["coefficients"]], float)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "quantile"])
@pytest.mark.parametrize("cells", [10**6, 5000])
def test_a_sorted_file_gives_the_offline_fit(fit, loss, cells, monkeypatch):
    monkeypatch.setattr(reordering, "CELLS_IN_MEMORY", cells)
    X, y = by_target(loss, 12_000)
    updates, errors = fit(table(X, y), "--loss", loss)
    update, offline = updates["k"], data.offline(loss, X, y)
    assert (update["status"], update["n"]) == ("ok", 12_000) and NOTE in errors
    assert (abs(column(update, "estimate") - offline.params) < 0.5 * offline.bse).all()
    np.testing.assert_allclose(column(update, "std_error"), offline.bse, rtol=0.3)


def test_only_the_sorted_key_is_fitted_again(fit):
    X, y = data.rows("logistic")
    text = table(X, y, "steady") + table(*by_target("logistic", 3000), "sorted")
    updates, errors = fit(text, "--loss", "logistic")
    model = Model("logistic")
    model.update(X, y)
    assert column(updates["steady"], "upper").tolist() == model.result().upper.tolist()
    assert updates["sorted"]["status"] == "ok"
    assert "'sorted'" in errors and "'steady'" not in errors


def test_classes_that_are_separated_in_any_order_stay_so(fit):
    X, _ = data.rows()
    updates, errors = fit(table(X, X[:, 0] > 0), "--loss", "logistic")
    assert updates["k"]["status"] == "separated" and NOTE not in errors


def test_a_half_life_keeps_the_files_order(fit):
    _, errors = fit(table(*by_target("logistic", 3000)), "--loss", "logistic", "--half-life", "900")
    assert NOTE not in errors


def test_a_pipe_withholds_and_names_the_order():
    flags = ["fit", "-", "--target", "y", "--features", "a,b,c", "--loss", "logistic"]
    text = "key,a,b,c,y\n" + table(*by_target("logistic", 3000))
    command = [sys.executable, "-m", "streamci.cli", *flags]
    out = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    assert "drifting: Later rows differ from earlier ones: they come sorted" in out
    assert " ok" not in out
