"""Scans written as each detector or program lays them out, without any code of the readers."""

import struct

import h5py
import numpy as np


def disc_cube(scan=(5, 6), frame=(24, 32), dtype="u2", seed=0):
    """Noisy bright-field discs. No two axes are equally long, so that any swap shows."""
    y, x = np.indices(frame) - np.array(frame)[:, None, None] / 2
    mean = 0.2 + 30 * (np.hypot(y, x) < 0.3 * min(frame))
    return np.random.default_rng(seed).poisson(mean, (*scan, *frame)).astype(dtype)


def said(header, level):
    return [each.message for each in header.findings if each.level == level]


def assert_holds(source, cube):
    flat = cube.reshape(-1, *cube.shape[-2:])
    assert source.shape == cube.shape
    wanted = np.random.default_rng(1).integers(0, len(flat), 2 * len(flat))
    frames = source.read(wanted)
    assert frames.dtype.isnative
    np.testing.assert_array_equal(frames, flat[wanted])
    seen = np.zeros(len(flat), int)
    backward = np.arange(len(flat))[::-1]
    for places, block in source.blocks(backward):
        np.testing.assert_array_equal(block, flat[backward[places]])
        seen[places] += 1
    assert (seen == 1).all()


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)
    return path


def write_matlab_73(path, arrays):
    """`arrays` are indexed as in MATLAB."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.ascontiguousarray(values.T)
            if np.iscomplexobj(stored):
                stored = stored.astype("c16").view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=stored, compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_merlin(path, cube, *, raw_depth=None, hdr=None, times_ns=None):
    frames = cube.reshape(-1, *cube.shape[-2:])[:, ::-1]
    rows, columns = frames.shape[1:]
    kind = "R64" if raw_depth else f"U{8 * cube.itemsize:02}"
    with path.open("wb") as file:
        for number, frame in enumerate(frames):
            if raw_depth == 24:
                frame = np.concatenate([frame >> 12, frame & 0xFFF]).astype("u2")
            if raw_depth:
                frame = frame.reshape(-1, 8 // frame.itemsize)[:, ::-1]
            time = np.datetime64("2024-01-01", "ns") + (times_ns[number] if times_ns else 0)
            header = (
                f"MQ1,{number + 1:06},00384,01,{columns * (1 + (raw_depth == 24)):04},{rows:04},"
                f"{kind},   1x1,01,MQ1A,{time}Z,1000000ns,{raw_depth or 12},"
            )
            file.write(header.encode().ljust(384, b"\0"))
            file.write(frame.astype(frame.dtype.newbyteorder(">")).tobytes())
    if hdr is not None:
        lines = [f"{key}:\t{value}" for key, value in hdr.items()]
        path.with_suffix(".hdr").write_bytes("\r\n".join(["HDR,\t", *lines, "End\t"]).encode())
    return path


def write_empad_raw(path, cube):
    status_rows = np.full((*cube.shape[:-2], 2, 128), 1e9)
    np.concatenate([cube, status_rows], axis=-2).astype("<f4").tofile(path)
    return path


def write_arina(master, cube, per_file, mask=None, scan=None, **options):
    frames = cube.reshape(-1, *cube.shape[-2:])
    with h5py.File(master, "w") as file:
        for number, start in enumerate(range(0, len(frames), per_file), 1):
            part = master.with_name(master.name.replace("master", f"data_{number:06}"))
            write_hdf5(part, {"entry/data/data": frames[start : start + per_file]}, **options)
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(part.name, "/entry/data/data")
        specific = file.create_group("entry/instrument/detector/detectorSpecific")
        specific.update({"nimages": 1, "ntrigger": len(frames)})
        if mask is not None:
            specific["pixel_mask"] = mask
    if scan:
        with h5py.File(master.with_name(master.name.replace("_master", "")), "w") as file:
            file.create_group("STEM Metadata").attrs.update(scan)
    return master


def write_dm4(path, values, scales, voltage=None, shape=None, tags=None):
    """`scales` has a (scale, unit) for each axis of `values`."""
    image = {
        "ImageData": {
            "Calibrations": {
                "Brightness": {"Origin": 0.0, "Scale": 1.0, "Units": ""},
                "Dimension": [{"Origin": 0.0, "Scale": s, "Units": u} for s, u in scales[::-1]],
            },
            "Data": values,
            "DataType": {"uint16": 10, "float32": 2}[values.dtype.name],
            "Dimensions": list((shape or values.shape)[::-1]),
        },
        "ImageTags": {"Microscope Info": {"Voltage": voltage}} if voltage else tags or {},
        "Name": "Diffraction SI",
    }
    root = _dm_group({"ImageList": [image]})
    path.write_bytes(struct.pack(">iqi", 4, len(root), 1) + root + bytes(8))
    return path


def _dm_group(tags):
    items = list(tags.items()) if isinstance(tags, dict) else [("", tag) for tag in tags]
    content = struct.pack(">bbq", 0, 0, len(items))
    for name, tag in items:
        is_group = isinstance(tag, dict | list)
        body = _dm_group(tag) if is_group else b"%%%%" + _dm_value(tag)
        content += struct.pack(">bh", 20 if is_group else 21, len(name)) + name.encode()
        content += struct.pack(">q", len(body)) + body
    return content


def _dm_value(value):
    if isinstance(value, str):
        value = np.frombuffer(value.encode("utf-16-le"), "<u2")
    if isinstance(value, np.ndarray):
        code = {"uint16": 4, "float32": 6}[value.dtype.name]
        return struct.pack(">4q", 3, 20, code, value.size) + value.tobytes()
    code, form = (5, "<I") if isinstance(value, int) else (7, "<d")
    return struct.pack(">2q", 1, code) + struct.pack(form, value)


def write_with_rosettasciio(path, cube, scales, metadata=None):
    """A .hspy or .emd file, from the writer that HyperSpy itself uses."""
    from rsciio import emd, hspy

    axes = [
        {"name": f"axis {n}", "size": size, "scale": scale, "offset": 0.0, "units": unit}
        | {"navigate": n < cube.ndim - 2}
        for n, (size, (scale, unit)) in enumerate(zip(cube.shape, scales, strict=True))
    ]
    signal = {
        "data": cube,
        "axes": axes,
        "metadata": {"General": {"title": "scan"}, "Signal": {"signal_type": ""}}
        | (metadata or {}),
        "original_metadata": {},
        "attributes": {"_lazy": False, "ragged": False},
        "tmp_parameters": {},
        "package_info": {"name": "hyperspy", "version": "2.0"},
        "learning_results": {},
        "models": {},
    }
    (hspy if path.suffix == ".hspy" else emd).file_writer(str(path), signal)
    return path


def cut_short(path, keep=0.6):
    """Truncate a file, and return its size before and after."""
    content = path.read_bytes()
    path.write_bytes(content[: int(keep * len(content))])
    return len(content), int(keep * len(content))
