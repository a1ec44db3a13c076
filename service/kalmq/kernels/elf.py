"""Loads an object file on 64-bit Linux, x86 or ARM. LLVM can do that anywhere, but then keeps 50 MB."""

import ctypes
import mmap
import struct
import sys
from typing import NamedTuple

_X86, _ARM = 62, 183
_SYMBOLS, _RELOCATIONS, _ZEROS = 2, 4, 8
_LOADED = 2
_ABSOLUTE = {(_X86, 1), (_ARM, 257)}
_ARM_BRANCHES = (282, 283)
_ARM_QUARTERS = {264: 0, 266: 16, 268: 32, 269: 48}
"""Each puts 16 bits of an address into an instruction, from this bit on."""
_ARM_JUMP = struct.Struct("<IIQ")
"""ldr x16, #8; br x16; and the address. A library may lie further off than a branch reaches."""

_images: list[mmap.mmap] = []
"""They live as long as the process."""


class Unsupported(Exception):
    """The system or the file is not of the few kinds known here."""


class _Section(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int
    info: int
    alignment: int
    entry_size: int


def load(file: bytes, symbol: str) -> int:
    """The symbol's address. The code is never writable and executable at once."""
    if sys.platform != "linux" or not file.startswith(b"\x7fELF\2\1"):
        raise Unsupported("not 64-bit Linux")
    machine, table, count = struct.unpack_from("<18xH20xQ12xH", file)
    sections = [_Section(*struct.unpack_from("<IIQQQQIIQQ", file, table + 64 * i)) for i in range(count)]
    contents = [bytes(s.size) if s.kind == _ZEROS else file[s.offset : s.offset + s.size] for s in sections]
    [listing] = [index for index, section in enumerate(sections) if section.kind == _SYMBOLS]
    symbols, names = list(struct.iter_unpack("<I2xHQ8x", contents[listing])), contents[sections[listing].link]

    # Room for a jump to each symbol comes first.
    starts, size = {}, len(symbols) * _ARM_JUMP.size
    for index, section in enumerate(sections):
        if section.flags & _LOADED:
            starts[index] = size + -size % max(section.alignment, 1)
            size = starts[index] + section.size
    image = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    base = _start_of(image)
    for index, start in starts.items():
        image[start : start + sections[index].size] = contents[index]

    process, addresses, found = ctypes.CDLL(None), [], {}
    for at, home, value in symbols:
        name = names[at : names.index(0, at)].decode()
        addresses.append(base + starts.get(home, 0) + value if home or not name else _external(process, name))
        found[name] = addresses[-1]
    for section, content in zip(sections, contents, strict=True):
        if section.kind == _RELOCATIONS and section.info in starts:
            for offset, kind, index, addend in struct.iter_unpack("<QIIq", content):
                _relocate(
                    image, machine, kind, starts[section.info] + offset, addresses[index] + addend, index
                )
    if not _make_executable(image):
        raise Unsupported("the system refuses to run it")
    _images.append(image)
    return found[symbol]


def may_run_new_code() -> bool:
    """On Linux: whether memory that has been written may then be run. A sandbox can forbid that."""
    with mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE) as page:
        return _make_executable(page)


def _make_executable(image: mmap.mmap) -> bool:
    start, size = ctypes.c_void_p(_start_of(image)), ctypes.c_size_t(len(image))
    return bool(ctypes.CDLL(None).mprotect(start, size, mmap.PROT_READ | mmap.PROT_EXEC) == 0)


def _start_of(image: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(image))


def _external(process: ctypes.CDLL, name: str) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.in_dll(process, name))
    except ValueError:
        raise Unsupported(f"{name} is not in this process") from None


def _relocate(image: mmap.mmap, machine: int, kind: int, at: int, address: int, symbol: int) -> None:
    if (machine, kind) in _ABSOLUTE:
        struct.pack_into("<Q", image, at, address)
        return
    if machine != _ARM or kind not in (*_ARM_QUARTERS, *_ARM_BRANCHES):
        raise Unsupported(f"relocation {kind} of machine {machine}")
    if kind in _ARM_QUARTERS:
        bits = (address >> _ARM_QUARTERS[kind] & 0xFFFF) << 5
    else:
        if not 0 <= (target := address - _start_of(image)) < len(image):
            _ARM_JUMP.pack_into(image, target := symbol * _ARM_JUMP.size, 0x58000050, 0xD61F0200, address)
        bits = (target - at) >> 2 & 0x3FFFFFF
    struct.pack_into("<I", image, at, struct.unpack_from("<I", image, at)[0] | bits)
