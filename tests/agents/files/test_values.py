import pytest

from agents.errors import StreamciError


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
        (["12%", "7.5%"], "unit"),
        (["1.5 kg", "2.5 kg"], "unit"),
        ([f"u{n}" for n in range(30)], "almost every row"),
        ([f"u{n // 40}" for n in range(9000)], "over 200"),
        (["1", "2", "3+"] * 5, "mixes"),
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
