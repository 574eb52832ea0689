import pytest

from streamci.errors import StreamciError


def column(cells, delimiter=","):
    return f"x{delimiter}y\n" + "".join(f'"{cell}"{delimiter}1\n' for cell in cells)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234", "2.500"], [1.234, 2.5]),
        (["0.30000000000000004", "+.5", "1E3", "7."], [0.1 + 0.2, 0.5, 1000, 7]),
        (["1,234", "2.5", "1,234,567", "12,34,567"], [1234, 2.5, 1234567, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1.234", "2,5", "1.234.567,8"], [1234, 2.5, 1234567.8]),
        (["1\u00a0234,5", "1 000", "1'000"], [1234.5, 1000, 1000]),
        (["\u22122", "(3.5)", "4-", "\uff15"], [-2, -3.5, -4, 5]),
        (["$1,200.50", "-$3", "$4"], [1200.5, -3, 4]),
        (["2,50 €", "3 €"], [2.5, 3]),
        (["12%", "7.5 %", "-3%"], [12, 7.5, -3]),
        (["R$ 1.200,50", "R$ 3,00"], [1200.5, 3]),
        (["12.5 USD", "USD 3"], [12.5, 3]),
        (["CHF 12.-", "CHF 1'200.50"], [12, 1200.5]),
        ([" $ 1,200.50 ", " $ -   ", " $ (3.00)"], [1200.5, 0, -3]),
        (["ETB 12.5", "3 ETB"], [12.5, 3]),
        (["12.5 eur", "3 eur"], [12.5, 3]),
        (["R 1 200,50", "R3,00"], [1200.5, 3]),
        (["R1", "R2"], ["R1", "R2"]),
        (["SKU 1", "SKU 2"], ["SKU 1", "SKU 2"]),
        (["F", "T"], ["F", "T"]),
        (["TRUE", "false", "Yes", "no", "1"], [1, 0, 1, 0, 1]),
        (["yes", "no", "maybe"], ["yes", "no", "maybe"]),
        (["None", "Na", " low "], ["None", "Na", "low"]),
        (["747", "A320", "B737"], ["747", "A320", "B737"]),
        (["2024_1", "2024_2"], ["2024_1", "2024_2"]),
    ],
)
def test_cells_are_read_as_meant(read, cells, values):
    assert read(column(cells)).x == values


@pytest.mark.parametrize("text", ["y\n1.234\n2.345\n", "y\n1,234\n2,345\n0,5\n", "y\n1.234"])
def test_a_file_of_one_column(read, text):
    assert read(text).y[0] == 1.234


@pytest.mark.parametrize(
    ("cell", "delimiter", "point", "comma"),
    [("1,234", ",", 1234, 1.234), ("1,234", ";", 1234, 1.234), ("1.234", ";", 1.234, 1234)],
)
def test_a_number_with_two_readings_needs_the_flag(read, cell, delimiter, point, comma):
    text = column([cell], delimiter)
    with pytest.raises(StreamciError, match=f"'x' has '{cell}'.*--decimal"):
        read(text)
    assert read(text, decimal="point").x == [point]
    assert read(text, decimal="comma").x == [comma]


def test_another_column_can_show_the_decimal_mark(read):
    assert read("x;other;y\n1.234;0,5;1\n", features="x").x == [1234]
    assert read('x,other,y\n"1,234",0.5,1\n', features="x").x == [1234]


@pytest.mark.parametrize("cells", [["1.5", "2,5"], ["1.234"] * 5000 + ["2,5"]])
def test_two_decimal_marks_in_one_column_stop_the_read(read, cells):
    with pytest.raises(StreamciError, match=r"both.*--decimal"):
        read(column(cells))


@pytest.mark.parametrize("start", ["", "3"])
@pytest.mark.parametrize("last", ["2.5", "2,5"])
def test_a_column_that_shows_its_form_late(read, start, last):
    assert read(column([start] * 9000 + [last])).x[-1] == 2.5


def test_a_category_that_starts_late(read):
    assert read(column([""] * 9000 + ["a", "b"])).x == ["a", "b"]


@pytest.mark.parametrize("word", ["oops", "no", "inf", "1e999", "1_0", "10²", "1.2.3"])
def test_a_stray_word_costs_only_its_row(read, word):
    result = read(column(["3", "2", word]))
    assert result.x == [3, 2]
    assert result.skipped == ["1 row: 'x' is unreadable (line 4)"]


def test_a_long_run_of_one_word_among_numbers_is_skipped(read):
    assert read(column(["2"] * 5000 + ["offline"] * 9000 + ["3"])).x == [2] * 5000 + [3]


@pytest.mark.parametrize("other", ["2", "a"])
@pytest.mark.parametrize("cell", ["", " ", "NA", "NaN", "null", "#N/A"])
def test_missing_cells(read, cell, other):
    text = column([cell, other])
    assert read(text).skipped == ["1 row: 'x' is missing (line 2)"]
    assert read(text, keep_missing=True).x[0] is None


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2024-01-31"] * 3, "dates"),
        (["31.01.2024", "01.02.2024"], "dates"),
        (["31 Jan 2024"], "dates"),
        (["1.5 kg", "2.5 kg"], "unit"),
        ([f"u{n}" for n in range(30)], "almost every row"),
        ([f"u{n // 40}" for n in range(9000)], "over 200"),
        (["1", "2", "3+"] * 5, "mixes"),
        (["1", "2", "3", "4"] * 20 + ["5 or more"], "mixes"),
        (["1", "2", "3"] * 20 + ["other"] * 4, "mixes"),
        (["1"] * 9000 + ["a", "b"] * 900, "mixes"),
        (["None"] * 9000 + ["low"], "long run"),
    ],
)
def test_a_doubtful_category_must_be_named(read, cells, cause):
    with pytest.raises(StreamciError, match=f"'x'.*{cause}.*--categories"):
        read(column(cells))
    assert read(column(cells), categories="x").x == cells


def test_a_second_currency_is_not_added_to_the_first(read):
    assert read(column(["$3", "$2", "€5"])).x == [3, 2]


def test_a_target_takes_labels_but_not_other_words(read):
    assert read("y\nYes\nno\nTRUE\nfalse\n0\n").y == [1, 0, 1, 0, 0]
    with pytest.raises(StreamciError, match="'y' must hold numbers"):
        read("y\ncat\ndog\n")


@pytest.mark.parametrize("pair", ["t f", "Y N", "Ja Nein", "VRAI FAUX"])
@pytest.mark.parametrize("start", [0, 9000])
def test_a_target_takes_other_pairs_of_answers(read, pair, start):
    yes, no = pair.split()
    result = read("x,y\n" + f"7,{no}\n" * start + f"7,{yes}\n7,{no}\n7,{yes}\n")
    assert result.y == [0] * start + [1, 0, 1]


@pytest.mark.parametrize("delimiter", [",", "\t", "|"])
def test_hundreds_beside_three_decimals_may_be_thousands(read, delimiter):
    text = column(["842", "1.093", "2.410"], delimiter)
    with pytest.raises(StreamciError, match=r"two ways.*--decimal"):
        read(text)
    assert read(text, decimal="comma").x == [842, 1093, 2410]


def test_a_mark_in_doubt_is_settled_by_a_later_row(read):
    assert read(column(["842", "1.093"] * 7000 + ["2,5"])).x[:2] == [842, 1093]


def test_a_long_run_of_no_can_be_a_country(read):
    cells = ["NO"] * 14000 + ["DK"] * 30
    assert read(column(cells)).x == cells


def test_na_is_a_level_when_the_column_is_named_as_categories(read):
    text = column(["EU", "NA", "APAC"])
    assert read(text, categories="x").x == ["EU", "NA", "APAC"]
    assert read(text).x == ["EU", "APAC"]
    assert "--categories" in read(text).warnings[0]


def test_na_among_numbered_levels_stays_missing(read):
    assert read(column(["4", "NA", "6"]), categories="x").x == ["4", "6"]


@pytest.mark.parametrize("text", ["x,y\n00420,1\n73301,2\n", "store_id,y\n17,1\n52,2\n"])
def test_codes_that_are_fitted_as_numbers_get_a_warning(read, text):
    (warning,) = read(text).warnings
    assert "looks like a code" in warning and "--categories" in warning


def test_a_padded_code_far_down_gets_the_warning_too(read):
    assert "'01234' looks like a code" in read(column(["98101"] * 9000 + ["01234"])).warnings[0]


@pytest.mark.parametrize("flags", [{"key": "k"}, {"key": "k,shop"}, {"categories": "k"}])
def test_a_whole_number_with_and_without_its_point_gets_a_warning(read, flags):
    (warning,) = read("k,shop,y\n701,a,1\n701.0,a,5\n701,a,3\n", features="k", **flags).warnings
    assert "701.0" in warning and "stay apart" in warning


def test_versions_are_keys_of_their_own_with_no_warning(read):
    keys = ["1.0", "1.1", "1.10", "1.0.0", "10"]
    result = read("k,y\n" + "".join(f"{key},1\n" for key in keys), key="k")
    assert ([key for key, *_ in result.rows], result.warnings) == (keys, [])


def test_where_warns_of_a_point_that_it_does_not_match(read):
    (warning,) = read("k,y\n701,1\n701.0,5\n", where="k == '701'", features="").warnings
    assert "'701.0', which where does not take for '701'" in warning
