from core import Settings
from core.iterates import ROW_SETTINGS
from core.keywords import IterateKeywords, ModelKeywords


def test_every_setting_is_a_typed_keyword():
    settings = Settings().as_dict.keys()
    assert ModelKeywords.__annotations__.keys() == settings - {"loss"}
    assert IterateKeywords.__annotations__.keys() == settings - set(ROW_SETTINGS)
