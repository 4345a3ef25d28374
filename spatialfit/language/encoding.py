"""Decode a text file whose encoding is not stated, as editors and spreadsheets save them."""

from __future__ import annotations

import codecs

_BYTE_ORDER_MARKS = (  # UTF-32 is first, because its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Where Windows-1252 differs from Latin-1. Its five unused bytes keep their Latin-1 characters,
# so that labels which differ in them stay different.
_WINDOWS_1252 = {
    byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)
}


def decode(raw: bytes) -> tuple[str, str | None]:
    """The text, and "Windows-1252" if the bytes were not Unicode and that had to be assumed."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without a byte order mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding), None
    except UnicodeDecodeError:
        return raw.decode("latin-1").translate(_WINDOWS_1252), "Windows-1252"
