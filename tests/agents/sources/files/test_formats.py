import bz2
import gzip
import io
import json
import lzma
import os
import re
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import cramjam
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from streamci.errors import StreamciError
from streamci.sources.files import Columns, Skipped
from tests.files import read_batches

CLEAN = "id,city,x,y\n007,Zürich,1234.5,0.1\n7,São Paulo,-2,1e-30\n007,Köln,1.234,3\n"
HEADER = ["id", "city", "x", "y"]
VALUES = [["007", "Zürich", 1234.5, 0.1], ["7", "São Paulo", -2, 1e-30], ["007", "Köln", 1.234, 3]]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in VALUES]
JSON_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("1234,5", "1.234,5")
EXPECTED = [(key, {"city": city, "x": x}, y) for key, city, x, y in VALUES]


def prefixed(*starts):
    return "".join(map(str.__add__, starts, CLEAN.splitlines(keepends=True)))


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def parquet(records):
    return saved(lambda file: pyarrow.parquet.write_table(pyarrow.Table.from_pylist(records), file))


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def zipped(*texts):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for number, text in enumerate(texts):
                archive.writestr(f"{number}.csv", text)

    return saved(write)


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in (";", "\t", "|", ", ", " | ")},
    "decimal commas": GERMAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted": re.sub("[^,\n]+", r'"\g<0>"', CLEAN),
    "NumPy header": "# " + CLEAN,
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "y\nPrices; by city, 2024,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "empty columns": CLEAN.replace(",", ",,").replace("\n", ",\n"),
    "named empty column": prefixed("notes,", ",", "NA,", ","),
    "pandas index": prefixed(",", "0,", "1,", "2,"),
    "pandas index saved twice": prefixed(",Unnamed: 0,", "0,0,", "1,1,", "2,2,"),
    "R write.csv": prefixed('"",', '"1",', '"2",', '"3",'),
    "R write.table": prefixed("", '"a",', '"b",', '"c",'),
    "header case": CLEAN.replace("id,city,x,y", " ID ,city ,x, Y"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": bytes(cramjam.zstd.compress(CLEAN.encode())),
    "zstd in two frames": b"".join(
        bytes(cramjam.zstd.compress(part.encode())) for part in (CLEAN[:20], CLEAN[20:])
    ),
    "spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", " "),
    "aligned with spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", "    "),
    "cells kept from Excel": CLEAN.replace("007", '="007"'),
    "zip": zipped(CLEAN),
    "everything": gzip.compress(f"sep=;\nTitel;;;\n\n{GERMAN};;;\n".encode("utf-16")),
    "German Excel": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "JSON Lines": JSON_LINES,
    "JSON Lines, UTF-16, gzip": gzip.compress(JSON_LINES.encode("utf-16")),
    "JSON Lines, numbers as text": JSON_LINES.replace("1234.5", '"1234.5"'),
    "Parquet": parquet(RECORDS),
    "xlsx": xlsx(notes=[["Read me"]], data=[["Title"], [], HEADER, *VALUES]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(read, form):
    result = read(FORMS[form], key="id")
    assert (result.rows, result.skipped) == (EXPECTED, [])


@pytest.mark.parametrize(
    "form", ["clean", "everything", "JSON Lines", "Parquet", "xlsx", "zstd", "zip"]
)
def test_a_pipe_reads_like_a_file(read, monkeypatch, form):
    content = FORMS[form]
    reading, writing = os.pipe()
    with os.fdopen(writing, "wb") as pipe:
        pipe.write(content.encode() if isinstance(content, str) else content)
    with os.fdopen(reading) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        batches = list(read_batches(Path("-"), Columns(target="y", key="id"), Skipped()))
    assert batches == read(content, key="id").batches


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Köln"]),
        ("cp1252", ["été", "hiver", "Besançon", "Málaga", "Århus"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk", "Wrocław"]),
        ("cp1251", ["Москва", "Казань", "Новосибирск"]),
        ("cp932", ["東京", "おおさか", "名古屋"]),
    ],
)
def test_a_code_page_is_detected_after_a_long_ascii_start(read, encoding, words):
    text = "x,y\n" + f"{'a' * 100},1\n" * 3000 + "".join(f"{word},1\n" for word in words)
    assert read(text.encode(encoding)).x[3000:] == words


@pytest.mark.parametrize("form", ["cp1252", "stray byte"])
def test_text_that_had_to_be_guessed_is_never_read_silently(read, form):
    assert "--encoding" in read(FORMS[form], key="id").warnings[0]
    assert not read(CLEAN, key="id").warnings


def test_the_encoding_flag_overrides_the_guess(read):
    assert read("x,y\nşu,1\n".encode("cp1254"), encoding="cp1254").x == ["şu"]


def test_line_numbers_count_titles_blank_lines_and_breaks_in_cells(read):
    result = read('Title\n\nx,y\n"a\r\nb",1\n\nc,2\nc\nc,3,4\nc,5\n')
    assert result.lines == [4, 7, 10]
    assert result.skipped == ["2 rows: not as many cells as the header (lines 8, 9)"]


def test_bad_json_lines_are_tallied(read):
    result = read('{"x": 1, "y": 2}\n{"x": NaN, "y": 2}\n\n{"x": [1], "y": 2}\n{"x": 1, "y\n')
    assert result.lines == [1]
    assert set(result.skipped) == {
        "1 row: 'x' is missing (line 2)",
        "1 row: 'x' is unreadable (line 4)",
        "1 row: not a JSON object (line 5)",
    }


def test_a_json_field_that_starts_late_must_be_named(read):
    text = '{"y": 1}\n' * 5000 + '{"x": 2, "y": 3}\n'
    assert read(text, features="x").rows == [("all", {"x": 2}, 3)]
    with pytest.raises(StreamciError, match=r"'x' first appears.*--features"):
        read(text)


def test_typed_cells_ignore_the_decimal_mark(read):
    content = parquet([{"id": 7.0, "x": Decimal("1.234"), "on": True, "y": 2.345}])
    assert read(content, key="id", decimal="comma").rows == [("7", {"x": 1.234, "on": 1}, 2.345)]


def test_a_parquet_dictionary_of_digits_is_a_category(read):
    codes = pyarrow.array(["01234", "20095"]).dictionary_encode()
    table = pyarrow.table({"x": codes, "y": [1, 2]})
    assert read(saved(lambda file: pyarrow.parquet.write_table(table, file))).x == codes.to_pylist()


@pytest.mark.parametrize("kind", ["float16", "float32"])
def test_a_narrow_float_in_parquet_is_read_by_its_shortest_digits(read, kind):
    r = pyarrow.array(np.array([0.1, 0.1, 0.2, 0], kind), mask=np.arange(4) == 3)
    inner, ends = pyarrow.StructArray.from_arrays([r], ["r"]), [0, 1, 2, 3, 4]
    columns = {
        "inner": inner,
        "list": pyarrow.ListArray.from_arrays([0, 1, 2, None, 4], r),
        "items": pyarrow.LargeListArray.from_arrays(ends, inner),
        "map": pyarrow.MapArray.from_arrays(ends, pyarrow.array(["a"] * 4), r),
    }
    table = pyarrow.table(columns | {"r": r, "y": [1, 2, 3, 4]})
    content = saved(lambda file: pyarrow.parquet.write_table(table, file))
    for name in "r", "inner.r", "list[0]", "items[0].r":
        assert read(content, where=f"{name} > 0.1", features=name).rows == [("all", {name: 0.2}, 3)]
    assert read(content, where="0.1 in list and present(map)", features="").y == [1, 2]


def test_a_merged_cell_holds_for_all_its_rows(read):
    book = openpyxl.Workbook()
    for row in (["k", "y"], ["a", 5], [None, 7], ["b", 4], [None, 6], [None, 9]):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    result = read(saved(book.save), key="k")
    assert [(key, y) for key, _, y in result.rows] == [("a", 5), ("a", 7), ("b", 4), ("b", 6)]
    assert result.skipped == ["1 row: 'k' is missing (line 6)"]


def test_formulas_that_were_never_calculated_are_named(read):
    (warning,) = read(xlsx(data=[["x", "y"], [1, "=A2*2"], [2, 4]])).warnings
    assert "'y' has formulas with no saved values" in warning


@pytest.mark.parametrize("line", [3, 500])
@pytest.mark.parametrize("quote", ["", '"'])
def test_a_cell_past_the_limit_is_refused_with_its_line(read, line, quote):
    text = "y,note\n" + "1,a\n" * (line - 2) + f"2,{quote}{'b' * (2**24 + 1)}{quote}\n3,c\n"
    with pytest.raises(StreamciError, match=f"line {line} .*16,777,216 characters"):
        read(text, features="")


def test_two_sheets_with_the_columns_need_a_choice(read):
    content = xlsx(old=[["y"], [1]], new=[["y"], [0]])
    assert read(content, sheet="New").y == [0]
    with pytest.raises(StreamciError, match=r"--sheet.*'old', 'new'"):
        read(content)


@pytest.mark.parametrize(("module", "form"), [("pyarrow.parquet", "Parquet"), ("openpyxl", "xlsx")])
def test_a_missing_extra_is_named(read, monkeypatch, module, form):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(StreamciError, match=re.escape(f'pip install ".[{form.lower()}]"')):
        read(FORMS[form])


REFUSED = {
    "empty": (b"", {}, "empty"),
    "blank": (b"\xef\xbb\xbf\n \n", {}, "empty"),
    "header only": ("x,y\n", {}, "no rows"),
    "cut gzip": (FORMS["gzip"][:-12], {}, "cut short"),
    "cut Parquet": (FORMS["Parquet"][:-12], {}, "cut short"),
    "cut xlsx": (FORMS["xlsx"][:-99], {}, "cut short"),
    "two files": (zipped(CLEAN, CLEAN), {}, "holds 2 files"),
    "binary": (bytes(range(256)), {}, "not CSV"),
    "array": (json.dumps(RECORDS, indent=1), {}, "JSON array"),
    "cut bzip2": (FORMS["bzip2"][:-12], {}, "cut short"),
    "cut xz": (FORMS["xz"][:-12], {}, "cut short"),
    "cut zstd": (FORMS["zstd"][:-12], {}, "cut short"),
    "long header": (f"y,{'a' * 2**24}b\n1,2\n", {}, "line 1 is too long"),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(600), {}, "Save it as xlsx"),
    "unknown encoding": (CLEAN, {"encoding": "klingon"}, "--encoding 'klingon'"),
    "wrong encoding": (FORMS["cp1252"], {"encoding": "utf-8"}, "--encoding"),
    "unknown sheet": (FORMS["xlsx"], {"sheet": "date"}, "'notes', 'data'"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_file_that_cannot_be_read_says_why(read, case):
    content, flags, message = REFUSED[case]
    with pytest.raises(StreamciError, match=message):
        read(content, **flags)


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), (".", "directory")])
def test_a_path_that_is_not_a_file(tmp_path, name, cause):
    with pytest.raises(StreamciError, match=cause):
        list(read_batches(tmp_path / name, Columns(target="y"), Skipped()))
