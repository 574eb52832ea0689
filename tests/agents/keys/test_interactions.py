"""Against statsmodels, whose formulas are R's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"p": rng.normal(2, 1, n), "q": rng.normal(size=n)})
    table["a"], table["b"] = rng.choice(list("ABC"), n), rng.choice(list("uv"), n, p=(0.3, 0.7))
    table.loc[0, ["a", "b"]] = "A", "u"
    table.loc[:1500, "a"] = table.a.replace("C", "B")  # a level that comes late
    effect = (table.a == "B") * (1 + 2 * (table.b == "v") + table.p)
    return table.assign(y=10 + effect + table.p * table.q + rng.normal(size=n))


def fitted(new_key, table, features, **settings):
    key = new_key(features=features, **settings)
    names = [name for name in "abpq" if name in "".join(features)]
    for part in table[:700], table[700:]:
        assert not key.send({"x": {n: part[n].tolist() for n in names}, "y": part.y.tolist()})
        key.reload()
    return key


@pytest.mark.parametrize(
    "formula", ["a*b", "a*p", "p*q", "a:p", "p:q", "a + a:b", "a*b*p", "a*b - 1", "b + a:p - 1"]
)
def test_the_columns_and_their_estimates_are_rs(new_key, table, formula):
    features = formula.removesuffix(" - 1").split(" + ")
    key = fitted(new_key, table, features, intercept="- 1" not in formula)
    expected = smf.ols(f"y ~ {formula}", table).fit().params
    expected = {name.replace("[T.", "[").replace("Int", "int"): x for name, x in expected.items()}
    found = {each["name"]: each["estimate"] for each in key.update["coefficients"]}
    assert found == pytest.approx(expected, abs=1e-7)


def test_two_categories_alone_give_each_cell_against_the_first(new_key, table):
    cells = table.groupby(["a", "b"]).y.mean()
    expected = {f"a[{a}]:b[{b}]": mean - cells.iloc[0] for (a, b), mean in cells[1:].items()}
    found = {
        e["name"]: e["estimate"] for e in fitted(new_key, table, ["a:b"]).update["coefficients"]
    }
    assert found == pytest.approx(expected | {"intercept": cells.iloc[0]})


@pytest.mark.parametrize("formula", ["a*b", "a*p", "a + a:p", "a*b*p"])
def test_lift_moves_the_products_with_the_level(new_key, table, formula):
    key = fitted(new_key, table, formula.split(" + "), lift="a", reference={"a": "B"})
    fit = smf.ols(f"y ~ {formula}", table).fit()
    means = {level: fit.predict(table.assign(a=level)).mean() for level in "ABC"}
    found = {each["name"]: each["estimate"] for each in key.update["lift"]}
    assert found == pytest.approx({f"a[{e}]": means[e] / means["B"] - 1 for e in "AC"})
    assert {each["status"] for each in key.update["lift"]} == {"ok"}


def test_a_feature_that_has_such_a_name_is_no_product(new_key):
    key = new_key(features=["a", "b", "a:b"])
    assert not key.send({"x": {"a": 1, "b": 2, "a:b": 7}, "y": 1})
    assert key.send({"x": {"a": 1, "b": 2}, "y": 1})[0].cause == "missing_value"
    sparse = new_key(features=["a", "b", "a:b"], missing="zero")
    assert not sparse.send({"x": {"a": 1, "b": 2}, "y": 1}, {"x": {"a:b": 7}, "y": 1})


def test_too_many_products_are_refused_and_change_nothing(new_key):
    key = new_key(features=["a*b*c"])
    refused = key.send(*({"x": dict.fromkeys("abc", str(i)), "y": i} for i in range(100)))
    assert {each.cause for each in refused} == {"too_many_columns"}
    assert (key.update["n"], len(key.names)) == (6, 6**3)


def test_the_state_does_not_depend_on_the_cutting(new_key, table):
    rows = [{"x": {"a": r.a, "p": r.p}, "y": r.y} for r in table[1300:1700].itertuples()]
    whole, single = new_key(features=["a*p"]), new_key(features=["a*p"])
    whole.send(*rows)
    for row in rows:
        single.send(row)
        single.reload()
    assert whole.stored == single.stored
