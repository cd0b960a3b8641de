"""Writing OLE2 compound files, which olefile only reads. Every stream is padded to whole sectors."""

import struct
from pathlib import Path

SECTOR, LEAST_STREAM = 4096, 4096
FREE, END, TABLE = -1, -2, -3


def write_compound_file(path, streams):
    """``streams`` maps ``folder/name`` to bytes."""
    sectors, links = [], []

    def store(data):
        count = -(-len(data) // SECTOR)
        first = len(sectors)
        sectors.extend(data[n * SECTOR : (n + 1) * SECTOR].ljust(SECTOR, b"\0") for n in range(count))
        links.extend([*range(first + 1, first + count), END])
        return first

    entries = [{"name": "Root Entry", "kind": 5}]
    folders = {}

    def add(parent, entry):
        entries.append(entry | {"right": parent.get("child", FREE)})
        parent["child"] = len(entries) - 1
        return entries[-1]

    for full_name, data in streams.items():
        folder, name = full_name.split("/")
        if folder not in folders:
            folders[folder] = add(entries[0], {"name": folder, "kind": 1})
        data = data.ljust(LEAST_STREAM, b"\0")
        add(folders[folder], {"name": name, "kind": 2, "start": store(data), "size": len(data)})
    directory = b""
    for entry in entries:
        name = (entry["name"] + "\0").encode("utf-16-le")
        tree = FREE, entry.get("right", FREE), entry.get("child", FREE)
        place = entry.get("start", END), entry.get("size", 0)
        directory += struct.pack("<64sHBB3i36xiQ", name, len(name), entry["kind"], 1, *tree, *place)
    directory_start = store(directory)
    links.append(TABLE)
    table = struct.pack("<1024i", *links, *[FREE] * (1024 - len(links)))
    numbers = 0x3E, 4, 0xFFFE, 12, 6, -(-len(directory) // SECTOR), 1, directory_start, 0, LEAST_STREAM, END, 0, END, 0
    header = struct.pack("<8s16x5H6x9i109i", bytes.fromhex("D0CF11E0A1B11AE1"), *numbers, len(sectors), *[FREE] * 108)
    Path(path).write_bytes(b"".join([header.ljust(SECTOR, b"\0"), *sectors, table]))
