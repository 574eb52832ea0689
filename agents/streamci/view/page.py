"""The files of static/ as one document, which can load nothing and run no script but its own."""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from hashlib import sha256
from importlib.resources import files
from string import Template

from streamci.keys.advice import ADVICE
from streamci.view import across
from streamci.view.queries import PAGE_SIZES
from streamci.view.updates import KINDS, Update, decode, encode, in_order

_SCRIPTS = "dom words plots history sources controls keys key experiment compare health main"
_ADVICE = {
    "singular": "There are too few batches for its matrix. Send more, or name fewer coefficients.",
    "is_reference": "This key measures the other levels against it. Give the model a reference.",
    "absent": "This key has had no row with it.",
} | ADVICE


def live() -> Iterator[bytes]:
    return _document("'self'", {}, [])


def saved(file: dict[str, object], updates: list[bytes]) -> Iterator[bytes]:
    """With these encoded updates inside it, in the order in which to list them.

    `file` has its title, the lines that say what it is `about`, and any `notes` of warning.
    """
    q_values, fleets = across.compare_all(map(decode, updates))

    def finished(update: Update) -> bytes:
        for kind in KINDS:
            setattr(update, kind, in_order(getattr(update, kind)))
        for kind, interval in update.intervals():
            if interval.status == "ok":
                interval.q_values = next(q_values[update.model, kind, interval.name])
        return encode(update)

    return _document("'none'", file | {"fleets": fleets}, map(finished, map(decode, updates)))


def _document(connect: str, file: dict[str, object], updates: Iterable[bytes]) -> Iterator[bytes]:
    style = _static("page.css")
    script = "\n".join(_static(f"{name}.js") for name in _SCRIPTS.split())
    policy = (
        f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"connect-src {connect}; style-src {_hash(style)}; script-src {_hash(script)}"
    )
    before, after = map(Template, _static("page.html").split("$data"))
    yield before.substitute(policy=policy, style=style).encode()
    setup = encode({"advice": _ADVICE, "sizes": PAGE_SIZES, "file": file or None})
    yield b"[" + _inert(setup)
    yield from (b",\n" + _inert(update) for update in updates)
    yield b"]" + after.substitute(script=script).encode()


def _static(name: str) -> str:
    return files("streamci.view").joinpath("static", name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def _inert(json: bytes) -> bytes:
    """Or a key could end the element that holds it."""
    return json.replace(b"<", rb"\u003c")
