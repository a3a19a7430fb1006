"""The board's firmware: its source, and the image that `tdas flash` writes."""

import re
from pathlib import Path

IMAGE = Path(__file__).with_name("uno.hex")
_IDENTITY = re.compile(rb"tdas-firmware [0-9a-f]{8}")


def read_hex(path: Path = IMAGE) -> tuple[int, bytes]:
    """The first address and the bytes of an Intel HEX file. Gaps are filled as erased flash is."""
    records = [bytes.fromhex(line[1:]) for line in path.read_text(encoding="ascii").split()]
    data = {int.from_bytes(record[1:3]): record[4:-1] for record in records if record[3] == 0}
    memory = bytearray()
    for address, part in sorted(data.items()):
        memory = memory.ljust(address - min(data), b"\xff") + part
    return min(data), bytes(memory)


def identity_in(memory: bytes) -> str | None:
    """The name and version of our firmware, if these bytes hold it."""
    found = _IDENTITY.search(memory)
    return found[0].decode() if found else None
