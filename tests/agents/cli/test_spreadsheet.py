import csv
import io

import orjson
import pytest

from streamci.cli.spreadsheet import Csv
from tests.browser import entry, update


def test_the_rows_hold_the_numbers_of_the_updates(run, tmp_path):
    rows = "".join(f"big,{'AB'[i % 2]},{i},{500 - i + i % 7}\n" for i in range(200))
    (tmp_path / "rows.csv").write_text(f"shop,arm,price,y\n{rows}small,A,1,2\n")
    command = "fit", tmp_path / "rows.csv", "--target", "y", "--key", "shop", "--lift", "arm"
    big = orjson.loads(run(*command, "--json")[1].splitlines()[0])
    *found, small, _ = csv.DictReader(io.StringIO(run(*command, "--csv")[1]))
    assert [(row["kind"], row["coefficient"], row["reference"]) for row in found] == [
        ("coefficient", "intercept", ""),
        ("coefficient", "arm[B]", "A"),
        ("coefficient", "price", ""),
        ("lift", "arm[B]", "A"),
    ]
    for row, exact in zip(found, big["coefficients"] + big["lift"], strict=True):
        for name in ("estimate", "std_error", "lower", "upper", "p_value"):
            assert float(row[name]) == exact[name]
    assert found[2]["upper"].startswith("-")
    assert (small["key"], small["status"], small["lower"]) == ("small", "warming_up", "")


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+1+1", "-1+1", "@SUM(1)", " =1", '"=1', "-")),
        ("\uff1d1", "'\uff1d1"),
        ("\t=1", r"\t=1"),
        ("\r=1\n=2\x1b[2J", r"\r=1\n=2\x1b[2J"),
        ("a;=1;b", "a;'=1;b"),
        *((text, text) for text in ("-5", "-0.25", "a-b=c", 'a,"b"', "日本\u200d")),
    ],
)
def test_no_cell_is_a_formula(capfd, text, cell):
    output = Csv()
    output.put(update(text, 9, entry(text, -2), entry("v[B]"), model=text, reference={"v": text}))
    output.print()
    first, second = csv.DictReader(io.StringIO(capfd.readouterr().out))
    assert {first["key"], first["model"], first["coefficient"], second["reference"]} == {cell}
    assert first["estimate"] == "-2.0"
