import pytest

from streamci.config import load_config
from streamci.errors import StreamciError

TEXT = """\
[[model]]
keys = "café-*"
loss = "logistic"

[[model]]
name = "rest"
keys = "*é*"
level = 0.9
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_the_first_match_wins_however_the_file_was_saved(tmp_path, encoding, ending):
    (tmp_path / "config").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    config = load_config(tmp_path / "config")
    found = [config.model_for(key) for key in ("café-1", "Café-1", "other")]
    assert [(model.name, model.settings.loss, model.settings.level) for model in found] == [
        ("café-*", "logistic", 0.95),
        ("rest", "linear", 0.9),
        ("default", "linear", 0.95),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[[model]]\nhalflife = 3", "no setting 'halflife' (did you mean 'half_life'?)"),
        ("[[model]]\nlevel = 95", "[[model]] 1: level must be from 0.5"),
        ("[[model]]\nloss = ['a']", "loss must be one of"),
        ("[[model]]\nkeys = ['a']", "keys must be a glob"),
        ("[[model]]\nfeatures = 'a,b'", "features must be a list"),
        ("[[model]]\nmissing = 0", "missing must be"),
        ("[[model]]\nreference.a = 1", "reference must be"),
        ("[[model]]\nfeatures = ['a']\nreference.b = 'x'", "'b', which is not in features"),
        ("[[model]]\ncontrasts.a = {b = 0}", "contrasts must be"),
        ("[[model]]\nregion.a = nan", "region must be"),
        ("[[model]]\ncovariance = 'overlapping'", "needs method='asgd'"),
        ("[[model]]\nmethod = 'asgd'\ndiagonal = true\nregion.a = 0", "need the full matrix"),
        ("[[model]]\n[[model]]", "[[model]] 2: an earlier table is also named '*'"),
        ("[model]\nloss = 'linear'", "in double brackets"),
        ("[[model]]\nloss = linear", "line 2"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    (tmp_path / "config").write_text(text)
    with pytest.raises(StreamciError) as error:
        load_config(tmp_path / "config")
    assert words in str(error.value)
