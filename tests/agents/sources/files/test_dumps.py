import json

import pytest

EVENTS = [{"shop": "a", "x": 1.5, "y": 20}, {"shop": "b", "x": 4, "y": 7}]
PLACE = {"topic": "sales", "partition": 0, "offset": 9}
DUMPS = {
    "kcat -J": lambda e: json.dumps(PLACE | {"key": e["shop"], "payload": json.dumps(e)}),
    "rpk": lambda e: json.dumps(PLACE | {"key": e["shop"], "value": json.dumps(e)}),
    "rpk, indented": lambda e: json.dumps(PLACE | {"key": e["shop"], "value": e}, indent=2),
    "kcat, with remarks": lambda e: f"% Reached end of topic\n{DUMPS['kcat -J'](e)}",
    "console, with keys": lambda e: f"{e['shop']}\t{json.dumps(e)}",
    "console, with all": lambda e: f"CreateTime:17\tPartition:0\t{e['shop']}\t{json.dumps(e)}",
    "console, with a dash": lambda e: f"{e['shop']}-{json.dumps(e)}",
    "key and value": lambda e: json.dumps({"key": e["shop"], "value": json.dumps(e)}),
    "kcat -K": lambda e: f"{e['shop']}:{json.dumps(e)}",
}


def dump(records, write=json.dumps):
    return "".join(write(record) + "\n" for record in records)


@pytest.mark.parametrize("tool", DUMPS)
def test_a_dump_of_a_topic_gives_its_messages_and_their_keys(read, tool):
    text = dump(EVENTS, DUMPS[tool])
    assert read(text).rows == read(dump(EVENTS)).rows
    assert read(text, key="_key", features="x").rows == [("a", {"x": 1.5}, 20), ("b", {"x": 4}, 7)]


def test_nested_fields_are_named_by_their_paths(read):
    text = dump({"after": event, "items": [{"size": 3}]} for event in EVENTS)
    result = read(text, target="after.y", features="after.x,items[0].size")
    assert result.rows[0] == ("all", {"after.x": 1.5, "items[0].size": 3}, 20)


def test_observation_messages_are_read_as_the_worker_reads_them(read):
    single = {"x": {"price": 2, "zip": "01"}, "y": 5, "weight": 3}
    batch = {"x": {"price": [4, 9], "zip": ["02", "01"]}, "y": [7, 1]}
    (batch,) = read(dump([single, batch])).batches
    assert batch.value == {
        "x": {"price": [2, 4, 9], "zip": ["01", "02", "01"]},
        "y": [5, 7, 1],
        "weight": [3, 1, 1],
    }
    assert batch.lines == [1, 2, 2]


def test_keys_past_64_bits_keep_their_digits(read):
    keys = [10**22 + 1, 10**22 + 2]
    result = read(dump({"id": key, "y": 1} for key in keys), key="id")
    assert [key for key, *_ in result.rows] == list(map(str, keys))


BROKEN = '{"y":2,"old":{"y":99}'


@pytest.mark.parametrize(
    "line",
    [BROKEN, '2,"old":{"y":99}', '"old":{"y":99}}', ':2} {"y":99}', '# {"y":99}', 'lost: {"y":99}'],
)
@pytest.mark.parametrize("key", ["", "a\t", '{"id":1}\t'])
def test_an_object_within_a_broken_line_is_no_event(read, key, line):
    result = read(f'{key}{{"y":1}}\n{key}{line}\n{key}{{"y":4}}\n', features="")
    assert (result.y, result.skipped) == ([1, 4], ["1 row: not a JSON object (line 2)"])


@pytest.mark.parametrize("key", ["a:", "a ", '{"id":1}-'])
def test_a_value_that_is_cut_short_is_skipped_whatever_the_separator(read, key):
    result = read(f'{key}{{"y":1}}\n{key}{BROKEN}\n{key}{{"y":4}}\n', features="")
    assert result.y == [1, 4] and result.skipped


@pytest.mark.parametrize("gap", ["", " ", "\t"])
def test_two_events_on_one_line_are_both_read(read, gap):
    assert read(f'{{"y":1}}\n{{"y":2}}{gap}{{"y":3}}\n{{"y":4}}\n').y == [1, 2, 3, 4]


def test_two_events_on_every_line_are_no_key_and_value(read):
    assert read('{"y":1} {"y":2}\n{"y":3} {"y":4}\n').y == [1, 2, 3, 4]


@pytest.mark.parametrize(("null", "gap"), [("null", "\t"), ("", "\t"), ("", ":"), ("", " ")])
def test_a_dump_may_mix_null_keys_with_words_and_json(read, null, gap):
    keys = ["a", '{"id":1}', '{"a":{"b":{"c":{"d":1}}}}']
    text = "".join(f'{key}{gap}{{"y":1}}\n' for key in [null] * 300 + keys)
    assert read(text, features="").y == [1] * 303
    assert [key for key, *_ in read(text, key="_key", features="").rows] == keys


@pytest.mark.parametrize("value", ["null", "", "{}", '{"y":'])
def test_a_json_key_with_no_value_is_no_event(read, value):
    text = '{"y":7}\t{"y":1}\n' + f'{{"y":8}}\t{value}\n' * 3
    assert read(text, features="").y == [1]


def test_a_dump_may_follow_bare_events(read):
    assert read('{"y":1}\n' * 3 + 'a\t{"y":2}\n').y == [1, 1, 1, 2]
