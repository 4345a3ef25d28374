"""Parse R's serialization with `rdata`, stepping over the objects that it cannot parse.

A workspace is one stream, so a data frame can be reached only through all that comes before it.
Fitted models hold byte code, promises, raw vectors and package environments, on which `rdata`
fails. Their layout is given in "R Internals", under "Serialization Formats".
"""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
from collections import defaultdict
from typing import Any

import numpy as np
import rdata
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import Parser, RObject, parse_r_object_info
from rdata.parser._xdr import ParserXDR

from spatialfit.data.cells import Cells

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_HEADER = re.compile(rb"(?:RD[XA][23]\r?\n)?([XA])\r?\n")
# R's numbers for the types of object. The lowest byte of an object's flags holds one.
_PAIRLIST, _CALL, _BYTE_CODE, _WEAK_REFERENCE, _RAW, _S4 = 2, 6, 21, 23, 24, 25
_PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 247, 248, 250, 252
_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _FIRST_OF_REPEATS = 239, 240, 243, 244
_OPAQUE = (_BYTE_CODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10


def parse(raw: bytes) -> Any:
    """The parse tree of a file from saveRDS or save. Raises ValueError if it is neither."""
    for signature, module in _DECOMPRESSORS.items():
        if raw.startswith(signature):
            raw = module.decompress(raw)
    if not (header := _HEADER.match(raw)):
        raise ValueError("it was not written by saveRDS or save, or is compressed with zstd")
    constructors = defaultdict(lambda: _unknown_vector, _ALTREP_CONSTRUCTORS)
    kind = _BinaryParser if header[1] == b"X" else _TextParser
    return kind(
        memoryview(raw)[header.end() :], expand_altrep=True, altrep_constructor_dict=constructors
    ).parse_all()


class _TolerantParser(Parser):  # type: ignore[misc]
    """Looks at each object's flags first, and leaves the types that `rdata` knows to it."""

    _unread: int | None = None

    def parse_int(self) -> int:
        number, self._unread = self._unread, None
        return super().parse_int() if number is None else number

    def skip_bytes(self, count: int) -> None:
        self.parse_string(count)

    def parse_R_object(self, reference_list: Any = None, *_: Any, **__: Any) -> RObject:
        references = [] if reference_list is None else reference_list
        # A pairlist is read in a loop, since a workspace may be longer than Python's stack.
        cells = []
        while (flags := self.parse_int()) & 0xFF == _PAIRLIST:
            attributes = self.parse_R_object(references) if flags & _HAS_ATTRIBUTES else None
            tag = self.parse_R_object(references) if flags & _HAS_TAG else None
            cells.append((flags, attributes, tag, self.parse_R_object(references)))
        if flags & 0xFF in _OPAQUE:
            node = self._skip(flags, references)
        else:
            self._unread = flags
            node = super().parse_R_object(references)
        for flags, attributes, tag, value in reversed(cells):
            node = RObject(parse_r_object_info(flags), (value, node), attributes, tag)
        return node

    def _skip(self, flags: int, references: list[RObject]) -> RObject:
        """Read past an object, and return an empty one in its place."""
        kind, node = flags & 0xFF, RObject(parse_r_object_info(_S4), None, None)
        if kind == _RAW:
            self.skip_bytes(self.parse_int())
        elif kind == _BYTE_CODE:
            self.parse_int()  # how many of its calls are repeated
            self._skip_byte_code(references)
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()  # always 0
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_PERSISTENT, _PACKAGE, _WEAK_REFERENCE):
            references.append(node)
        if flags & _HAS_ATTRIBUTES:
            node.attributes = self.parse_R_object(references)
        return node

    def _skip_byte_code(self, references: list[RObject]) -> None:
        self.parse_R_object(references)  # the instructions
        for _ in range(self.parse_int()):  # the constants
            if (kind := self.parse_int()) == _BYTE_CODE:
                self._skip_byte_code(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: list[RObject]) -> None:
        with_attributes = (_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES)
        while kind in (_PAIRLIST, _CALL, _FIRST_OF_REPEATS, *with_attributes):
            if kind == _FIRST_OF_REPEATS:
                self.parse_int()  # its number
                kind = self.parse_int()
            if kind in with_attributes:
                self.parse_R_object(references)
            self.parse_R_object(references)  # the tag
            self._skip_constant(self.parse_int(), references)  # the head; the loop takes the tail
            kind = self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
        else:
            self.parse_R_object(references)


class _BinaryParser(_TolerantParser, ParserXDR):  # type: ignore[misc]
    """For the usual format."""


class _TextParser(_TolerantParser, ParserASCII):  # type: ignore[misc]
    """For `ascii = TRUE`, which has a line of two hexadecimal digits for each raw byte."""

    def skip_bytes(self, count: int) -> None:
        for _ in range(count):
            self.parse_string(2)


def _unknown_vector(state: Any) -> tuple[Any, None]:
    """An empty object, in place of a vector that only its own package can expand."""
    return parse_r_object_info(_S4), None


def _deferred_strings(state: Any) -> tuple[Any, list[Any]]:
    """Expand `as.character(numbers)` as R does: keeping NA, and with 15 digits and not 17."""
    source = state.value[0].value
    absent = np.ma.getmaskarray(source) | np.isnan(np.ma.getdata(source))
    numbers = np.where(absent, 0, np.ma.getdata(source))
    state.value[0].value = [float(f"{number:.15g}") for number in numbers.tolist()]
    info, texts = rdata.parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    state.value[0].value = source
    for row in np.flatnonzero(absent):
        texts[row].value = None
    return info, texts


def _compact_integers(state: Any) -> tuple[Any, Cells]:
    """Expand a range such as `9:1`. `rdata` loses the last two numbers of one that descends."""
    info, _ = rdata.parser.DEFAULT_ALTREP_MAP[b"compact_intseq"](state)
    count, start, step = map(int, state.value)
    return info, start + step * np.arange(count)


# R saves some vectors unexpanded, in its "alternative representations" (ALTREP).
_ALTREP_CONSTRUCTORS = {
    **rdata.parser.DEFAULT_ALTREP_MAP,
    b"deferred_string": _deferred_strings,
    b"compact_intseq": _compact_integers,
}
