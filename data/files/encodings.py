"""The encoding of text that does not state one."""

import codecs
import itertools
import re
from collections.abc import Sequence

from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, remark
from recoverycycle.data.table import fold

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DETECTED = "cp1252 cp1250 cp1251 cp1253 cp1254 cp932 gb18030 cp949 cp850 mac_roman"
_OTHERS = "cp950 euc_jp cp1255 cp1256 cp1257 cp874 cp852 cp866 koi8_r iso8859_2"
# Each East Asian standard keeps its punctuation and everyday characters in one block of bytes.
# Korean is first, because its block lies within the others'.
_EVERYDAY = {
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "euc_jp": rb"[\xa1\xa3-\xa5\xb0-\xcf][\xa1-\xfe]",
    "cp950": rb"[\xa1\xa4-\xc6].",
}


def _decoded(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return ""


def _unicode(raw: bytes, source: str) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if 0 in head:
        raise InputError(
            f"{source} is not text, nor a format that is read. Save it as CSV, xlsx or Parquet."
        )
    return "utf-8" if raw.isascii() or _decoded(raw, "utf-8") else None


def _by_names(sample: bytes, wanted: Sequence[str], candidates: list[str]) -> str | None:
    """The first code page in which the columns that the user named can be found."""
    names = [fold(name) for name in wanted if not fold(name).isascii()]
    for encoding in candidates if names else ():
        text = fold(_decoded(sample, encoding))
        if all(name in text for name in names):
            return encoding
    return None


def _east_asian(sample: bytes) -> str | None:
    """The code page in which nearly every character is an everyday one."""
    shares = {}
    for encoding, everyday in _EVERYDAY.items():
        text = _decoded(sample, encoding)
        if re.search("[\u3040-\ud7af]{2}", text):
            letters = {c.encode(encoding, "replace") for c in text if not c.isascii()}
            shares[encoding] = sum(bool(re.match(everyday, c)) for c in letters) / len(letters)
    best = max(shares, key=shares.__getitem__, default=None)
    return best if best and shares[best] >= 0.85 else None


def _by_content(raw: bytes, sample: bytes) -> str:
    from charset_normalizer import from_bytes

    if found := _east_asian(sample):
        return found
    # Western text has its accents singly among plain letters, which is too little for a detector.
    if _decoded(raw, "cp1252") and not re.search(rb"[\x80-\xff]{4}", raw):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_DETECTED.split()).best()
    return best.encoding if best else "latin-1"


def _refuse_damaged_utf8(raw: bytes, source: str) -> None:
    text = raw.decode("utf-8", errors="replace")
    damaged = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - damaged
    if damaged < sound / 3:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(
            f"{source}, row {row}: the file is UTF-8 but for a damaged character here. Retype it."
        )


def guess_encoding(raw: bytes, source: str, wanted: Sequence[str], notes: list[Finding]) -> str:
    """The likeliest encoding. A guess at a code page is recorded in `notes`."""
    if found := _unicode(raw, source):
        return found
    head = raw if len(raw) < 2_000_000 else raw[: raw.rfind(b"\n", 0, 2_000_000) + 1]
    cells = (cell for cell in re.split(rb"[\n,;\t]", head) if not cell.isascii())
    sample = b" ".join(itertools.islice(cells, 2000))
    guess = _by_content(raw, sample)
    named = _by_names(sample, wanted, [guess, *_DETECTED.split(), *_OTHERS.split()])
    if not named or _by_names(sample.decode(errors="ignore").encode(), wanted, ["utf-8"]):
        _refuse_damaged_utf8(raw, source)
    text = (
        f"The file is not UTF-8 and was read as {named or guess}. If names look wrong, give "
        "encoding (--encoding)."
    )
    notes.append(remark("encoding_guessed", text))
    return named or guess


def decode_as(raw: bytes, encoding: str, source: str) -> str:
    try:
        return raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{source} cannot be read as {encoding}: {error}. Give its encoding (--encoding)."
        ) from None


def decode(
    raw: bytes, source: str, wanted: Sequence[str], encoding: str | None, notes: list[Finding]
) -> bytes:
    """The same text in UTF-8, without a byte-order mark."""
    encoding = encoding or guess_encoding(raw, source, wanted, notes)
    is_plain = encoding == "utf-8" and raw.isascii()
    text = raw if is_plain else decode_as(raw, encoding, source).encode()
    while text.startswith(codecs.BOM_UTF8):
        text = text.removeprefix(codecs.BOM_UTF8)
    return text
