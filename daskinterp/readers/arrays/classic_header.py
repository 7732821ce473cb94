"""How long a netCDF3 file must be, by its header. The netCDF library reads zeros past the end of a shorter one."""

import math
from typing import BinaryIO

_ITEM_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def least_size(file: BinaryIO) -> int:
    """Where its last value ends."""
    version = file.read(4)[3]

    def number(size: int = 8 if version == 5 else 4) -> int:
        if len(content := file.read(size)) < size:
            raise OSError("the file is cut short within its header")
        return int.from_bytes(content)

    def items() -> range:
        number(4)  # the tag of a list
        return range(number())

    def skip(item_size: int = 1) -> None:
        file.seek(_padded(number() * item_size), 1)

    def skip_attributes() -> None:
        for _ in items():
            skip()
            skip(_ITEM_SIZES.get(number(4), 1))

    records, lengths = number(), []
    fixed: list[tuple[int, int]] = []  # where each variable begins, and its bytes
    repeated: list[tuple[int, int]] = []  # the same in the first record
    for _ in items():
        skip()
        lengths.append(number())
    skip_attributes()
    for _ in items():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _ITEM_SIZES.get(number(4), 1) * math.prod(filter(None, shape))
        number()  # its padded size, which overflows in a large file
        (repeated if shape[:1] == [0] else fixed).append((number(4 if version == 1 else 8), size))
    stride = sum(_padded(size) if len(repeated) > 1 else size for _, size in repeated)
    if records in (0, 2**32 - 1, 2**64 - 1):  # none, or not counted while the file is streamed
        repeated = []
    ends = [
        *(begin + size for begin, size in fixed),
        *(begin + (records - 1) * stride + size for begin, size in repeated),
    ]
    return max(ends, default=0)


def _padded(size: int) -> int:
    return -(-size // 4) * 4
