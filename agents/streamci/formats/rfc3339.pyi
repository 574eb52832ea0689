from core.arrays import Floats
from streamci.block.texts import Texts

def seconds_of(texts: Texts) -> Floats: ...
