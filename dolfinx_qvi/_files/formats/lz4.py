"""Unpacks a block of LZ4, one of VTK's three compressors. Python has only the other two."""

_GOES_ON = 15  # A length of four bits with this value is continued in the next bytes.
_SHORTEST_MATCH = 4


def unpack_lz4(block: bytes, size: int) -> bytes:
    """At most ``size`` bytes. The block takes turns to list some, and to repeat earlier ones."""
    out, at = bytearray(), 0
    while at < len(block) and len(out) < size:
        listed, repeated = divmod(block[at], 16)
        listed, at = _length(block, listed, at + 1)
        out += block[at : at + listed]
        back = int.from_bytes(block[at + listed : at + listed + 2], "little")
        if not 0 < back <= len(out):  # The last turn repeats nothing.
            break
        repeated, at = _length(block, repeated, at + listed + 2)
        repeated += _SHORTEST_MATCH
        pattern = out[len(out) - back : len(out) - back + repeated]
        out += (pattern * (repeated // back + 1))[:repeated]
    return bytes(out[:size])


def _length(block: bytes, length: int, at: int) -> tuple[int, int]:
    """The whole length, and the place after it."""
    goes_on = length == _GOES_ON
    while goes_on and at < len(block):
        length, goes_on, at = length + block[at], block[at] == 0xFF, at + 1
    return length, at
