"""Small files of each binary format, laid out as their makers describe."""

import struct

import numpy as np


def packed(size, *fields, order="<"):
    """A record of zeros, with (offset, format, values...) put into it."""
    record = bytearray(size)
    for offset, code, *values in fields:
        struct.pack_into(order + code, record, offset, *values)
    return bytes(record)


def _blocks(content):
    return content + bytes(-len(content) % 512)


def abf(sweeps, *, version=1, mode=5, synch=True, synch_unit=0.0, fields=()):
    """Sweeps of counts, each (samples, 2): Vm in steps of 0.01 mV, then Im in steps of 0.001 pA.

    `fields` go into version 1's header, or into version 2's entry for Im.
    """
    data = _blocks(np.concatenate(sweeps).astype("<i2").tobytes())
    sizes = [sweep.size for sweep in sweeps]
    index = _blocks(np.column_stack([np.cumsum(sizes) * 3, sizes]).astype("<i4").tobytes())
    place = (12 + len(data) // 512, len(sweeps)) if synch else (0, 0)
    scales = [10 / 32768 / step for step in (0.01, 0.001)]
    if version == 1:
        head = packed(
            6144,
            (0, "4sfhihi", b"ABF ", 1.83, mode, sum(sizes), 0, len(sweeps)),
            (20, "i", 20200102), (40, "i", 12), (92, "2i", *place), (120, "hf", 2, 10.0),
            (130, "f", synch_unit), (138, "i", sizes[0]), (244, "f4xi", 10.0, 32768),
            (378, "16h", *range(16)), (410, "16h", 0, 1, *[-1] * 14),
            (442, "160s", b"Vm        Im".ljust(160)), (602, "128s", b"mV      pA".ljust(128)),
            (730, "16f", *[1] * 16), (922, "16f", *scales, *[1] * 14), (1050, "16f", *[1] * 16),
            *fields,
        )  # fmt: skip
        return head + data + index
    strings = b"SSCH".ljust(44, b"\0") + b"Clampex\0Vm\0mV\0Im\0pA\0"
    head = packed(
        512,
        (0, "4s4B4xI", b"ABF2", 0, 0, 6, 2, len(sweeps)), (76, "IIq", 1, 512, 1),
        (92, "IIq", 2, 128, 2), (220, "IIq", 3, len(strings), 5), (236, "IIq", 12, 2, sum(sizes)),
        (316, "IIq", place[0], 8, place[1]),
    )  # fmt: skip
    protocol = packed(
        512, (0, "hf", mode, 20.0), (14, "f4xi", synch_unit, sizes[0]), (110, "f4xi", 10.0, 32768)
    )
    channels = b"".join(
        packed(128, (28, "f8xf4xf", 1, scale, 1), (74, "2i", 2 + 2 * k, 3 + 2 * k), *fields * k)
        for k, scale in enumerate(scales)
    )
    return (head + protocol + _blocks(channels) + strings).ljust(6144, b"\0") + data + index


def _keys(keys, size):
    text = "".join(f"{key}={value}\r\n" for key, value in keys.items())
    return text.encode("cp1252").ljust(size, b"\0")


_STRATHCLYDE = {"NC": 2, "ADCMAX": 32767, "AD": 32.768, "DT": 2e-5}
_STRATHCLYDE |= {"YN0": "Im", "YU0": "pA", "YO0": 1, "YN1": "Vm", "YU1": "mV", "YO1": 0}


def edr(counts, **keys):
    """Counts as for `abf`. The current is channel 0, but is stored second."""
    own = {"NBH": 2048, "NP": counts.size, "YCF0": 0.5, "YAG0": 2, "YZ0": 0}
    own |= {"YCF1": 0.1, "YAG1": 1, "YZ1": 0}
    return _keys({"VER": 6.4, **_STRATHCLYDE, **own, **keys}, 2048) + counts.astype("<i2").tobytes()


def wcp(sweeps, *, status=(), ranges=(), steps=(), **keys):
    """Sweeps as for `edr`. `status`, `ranges` and `steps` change some records, by their index."""
    own = {"NBH": 1024, "NR": len(sweeps), "NBA": 2, "NBD": sweeps[0].size // 256, "YG0": 1}
    own |= {"YG1": 0.1, "YZ0": 0, "YZ1": 0, "YR0": 0, "YR1": 0}
    content = _keys({"VER": 9, **_STRATHCLYDE, **own, **keys}, 1024)
    for k, sweep in enumerate(sweeps):
        values = (dict(steps).get(k, 2e-5), 32.767 * dict(ranges).get(k, 1), 32.767)
        lead = (0, "8s4s5f", dict(status).get(k, b"ACCEPTED"), b"TEST", 1, 0, *values)
        content += packed(1024, lead) + sweep.astype("<i2").tobytes()
    return content


def heka(series, *, block=0, order="<", filter_2=0, bundled=True):
    """A bundle, or else its raw data and its .pul file. Each series is a list of sweeps as for
    `abf`, and has a third trace in °C. `block` is the samples of each signal between the others."""

    def node(size, children, *fields):
        count = struct.pack(order + "i", len(children))
        return packed(size, *fields, order=order) + count + b"".join(children)

    signals = [(b"V-mon", b"V", 1e-5, 0), (b"I-mon", b"A", 1e-15, 1), (b"T", b"\xb0C", 1.0, 0)]
    data, nodes = bytes(256), []
    for number, sweeps in enumerate(series):
        children = []
        for sweep in sweeps:
            size = block or len(sweep)
            padded = np.pad(sweep[:, [0, 1, 0]], ((0, -len(sweep) % size), (0, 0)))
            traces = [
                node(
                    512, [], (4, "32s", label), (40, "2i", len(data) + 2 * size * k, len(sweep)),
                    (72, "d", scale), (96, "8sd", unit, 2e-5), (120, "8s", b"s"),
                    (292, "2i", 2 * block, 6 * block),
                )
                for k, (label, unit, scale, _) in enumerate(signals)
            ]  # fmt: skip
            data += padded.reshape(-1, size, 3).swapaxes(1, 2).astype(order + "i2").tobytes()
            children.append(node(288, traces))
        state = [(472 + 16, "2d", 2873, 3000), (472 + 239, "B", filter_2), (472 + 281, "B", 2)]
        nodes.append(node(1408, children, (4, "32s", b"run %d" % number), (124, "i", 472), *state))
    tree = struct.pack(order + "7i", 0x54726565, 5, 640, 144, 1408, 288, 512)
    tree += node(640, [node(144, nodes)])
    if not bundled:
        return b"DAT1" + data[4:], tree
    items = (64, "2i8s", len(data), len(tree), b".pul")
    head = packed(256, (0, "4s", b"DAT2"), (52, "?", order == "<"), items, order=order)
    return head + data[256:] + tree
