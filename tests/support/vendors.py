"""Files laid out as microscopes write them. Each `data` is (times, planes, channels, rows, columns)."""

import json
import struct
from datetime import UTC, datetime
from fractions import Fraction

import numpy as np
from scipy.io import savemat

from support import needs
from support.tiffs import write_pages

OME = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">{body}</OME>'


def binary_only(master):
    return OME.format(uuid="other", body=f'<BinaryOnly MetadataFile="{master}" UUID="urn:uuid:master"/>')


def write_ome_set(folder, data, *, companion):
    """A file for each channel, named so that only the XML tells which."""
    n_times, n_planes, n_channels, height, width = data.shape
    names = [f"run_{channel + 1}.ome.tif" for channel in range(n_channels)]
    table = "".join(
        f'<TiffData IFD="{t * n_planes + z}" FirstT="{t}" FirstZ="{z}" FirstC="{c}" PlaneCount="1">'
        f'<UUID FileName="{names[c]}">urn:uuid:{c}</UUID></TiffData>'
        for t, z, c in np.ndindex(data.shape[:3])
    )
    xml = OME.format(
        uuid="master" if companion else 0,
        body=f'<Image><Pixels SizeX="{width}" SizeY="{height}" SizeT="{n_times}" SizeZ="{n_planes}" '
        f'SizeC="{n_channels}" DimensionOrder="XYCZT" TimeIncrement="0.1" PhysicalSizeX="500" '
        f'PhysicalSizeXUnit="nm" PhysicalSizeY="2">{table}</Pixels></Image>',
    )
    master = "run.companion.ome" if companion else names[0]
    (folder / master).write_text(xml)
    for channel, name in enumerate(names):
        text = xml if name == master else binary_only(master)
        pages = data[:, :, channel].reshape(-1, height, width)
        write_pages(folder / name, pages, lambda page, text=text: None if page else text)
    return folder


def write_prairie(folder, data, *, multipage=False, both_ways=False, xml=True):
    """Volumes are cycles; a single plane is one cycle. Time points are 0.1 s apart."""
    n_times, n_planes, n_channels = data.shape[:3]
    cycles = [[(t, z) for z in range(n_planes)] for t in range(n_times)]
    if n_planes == 1:
        cycles = [[(t, 0) for t in range(n_times)]]
    kind, text, files = "Timed" if n_planes == 1 else "ZSeries", "", {}
    for cycle, frames in enumerate(cycles, 1):
        text += f'<Sequence type="TSeries {kind} Element" cycle="{cycle}" bidirectionalZ="{both_ways}">\n'
        for index, (t, z) in enumerate(frames[::-1] if both_ways and cycle % 2 == 0 else frames, 1):
            seconds = 2 + 0.1 * t + 0.02 * (index - 1) * (n_planes > 1)
            text += f'<Frame relativeTime="{seconds - 2}" absoluteTime="{seconds}" index="{index}">\n'
            for c in range(n_channels):
                name = f"TSeries-001_Cycle{cycle:05}_Ch{c + 2}_{1 if multipage else index:06}.ome.tif"
                files.setdefault(name, []).append(data[t, z, c])
                text += f'<File channel="{c + 2}" channelName="Ch{c + 2}" page="{len(files[name])}" '
                text += f'filename="{name}"/>\n'
            text += "</Frame>\n"
        text += "</Sequence>\n"
    for name, pages in files.items():
        write_pages(folder / name, pages, lambda _: binary_only("TSeries-001.companion.ome"))
    if xml:
        (folder / "TSeries-001.xml").write_text(
            '<?xml version="1.0" encoding="utf-8"?>\n<PVScan version="5.7.64.300">\n<PVStateShard>\n'
            '<PVStateValue key="framePeriod" value="0.02"/>\n<PVStateValue key="micronsPerPixel">\n'
            '<IndexedValue index="XAxis" value="0.5"/><IndexedValue index="YAxis" value="2"/>\n'
            f"</PVStateValue>\n</PVStateShard>\n{text}</PVScan>\n"
        )
        (folder / "TSeries-001_Cycle00001_VoltageRecording_001.xml").write_text("<VRecSessionEntry/>")
    return folder


def with_flyback(data, frames):
    return np.pad(data, [(0, 0), (0, frames), (0, 0), (0, 0), (0, 0)])


def write_thorimage_raw(folder, data, *, only_enabled=True):
    n_times, n_planes, n_channels, height, width = data.shape
    stored = with_flyback(data, 2 * (n_planes > 1))
    if not only_enabled:
        stored = np.pad(stored, [(0, 0), (0, 0), (0, 4 - n_channels), (0, 0), (0, 0)])
    stored.tofile(folder / "Image_0001_0001.raw")
    write_pages(folder / "ChanA_Preview.tif", data[0, 0, :1])
    waves = "".join(f'<Wavelength name="Chan{letter}"/>' for letter in "ABCD"[:n_channels])
    (folder / "Experiment.xml").write_text(
        f'<ThorImageExperiment><Wavelengths>{waves}</Wavelengths><ZStage steps="{n_planes}"/>'
        f'<LSM pixelX="{width}" pixelY="{height}" pixelSizeUM="0,5" frameRate="{20 * stored.shape[1]}" '
        f'averageMode="1" averageNum="2"/><Streaming enable="1" frames="{n_times * stored.shape[1]}" '
        f'zFastEnable="{int(n_planes > 1)}" flybackFrames="2"/><CaptureMode mode="1"/>'
        f'<RawData onlyEnabledChannels="{int(only_enabled)}"/></ThorImageExperiment>'
    )
    return folder


def write_scanbox(folder, data, *, version=2):
    _, n_planes, n_channels, height, width = data.shape
    (65535 - np.moveaxis(data, 2, -1)).astype("<u2").tofile(folder / "m_000_001.sbx")
    info = {
        "sz": [height, width],
        "recordsPerBuffer": height,
        "channels": 3 - n_channels if version == 2 else -1,
        "scanbox_version": version,
        "scanmode": 1,
        "resfreq": 10 * height * n_planes,
        "volscan": int(n_planes > 1),
        "otwave": np.arange(3),
        "config": {"lines": height, "magnification": 2},
        "calibration": np.array([(9.0, 9.0), (0.5, 2.0)], [("x", "O"), ("y", "O")]),
    }
    savemat(
        folder / "m_000_001.mat", {"info": info | ({"chan": {"nchan": n_channels}} if version == 3 else {})}
    )
    return folder


def write_isxd(path, payload, shape, n_times, *, timing=None, **footer):
    footer = {
        "type": 0,
        "dataType": 0,
        "spacingInfo": {
            "numPixels": {"x": shape[1], "y": shape[0]},
            "pixelSize": {"x": {"num": 1, "den": 2}, "y": {"num": 2, "den": 1}},
        },
        "timingInfo": {"numTimes": n_times, "period": {"num": 100, "den": 1000}} | (timing or {}),
    } | footer
    text = json.dumps(footer).encode()
    path.write_bytes(payload + text + b"\0" + struct.pack("<Q", len(text)))
    return path


def write_avi(path, frames, *, codec="ffv1", pixels="gray", rate=10, ticks=None, **options):
    av = needs.module("av")
    with av.open(str(path), "w") as video:
        stream = video.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pixels
        for tick, frame in zip(ticks or range(len(frames)), frames, strict=True):
            form = "rgb24" if frame.ndim == 3 else "gray" if frame.itemsize == 1 else "gray16le"
            picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), format=form)
            picture.pts, picture.time_base = tick, Fraction(1, rate)
            video.mux(stream.encode(picture))
        video.mux(stream.encode())
    return path


def write_miniscope(folder, frames, milliseconds, *, per_file=4, device="Miniscope_V4_BNO"):
    folder.mkdir(parents=True, exist_ok=True)
    for number, start in enumerate(range(0, len(frames), per_file)):
        write_avi(folder / f"{number}.avi", frames[start : start + per_file], rate=60)
    settings = {"deviceType": device, "frameRate": "30FPS", "framesPerFile": per_file}
    (folder / "metaData.json").write_text(json.dumps(settings))
    rows = "".join(f"{number},{time:.0f},0\n" for number, time in enumerate(milliseconds))
    (folder / "timeStamps.csv").write_text("Frame Number,Time Stamp (ms),Buffer Index\n" + rows)
    return folder


def write_ndtiff(folder, data, *, positions=1, skip=()):
    """With Micro-Manager's own writer. Channels are acquired in an order that is not the alphabet's."""
    dataset = needs.module("ndstorage").NDTiffDataset(str(folder), summary_metadata={}, writable=True)
    for t, position, c, z in np.ndindex(len(data), positions, data.shape[2], data.shape[1]):
        axes = {"time": t, "z": z - 1, "channel": ("green", "blue")[c]}
        axes |= {"position": position} if positions > 1 else {}
        if t not in skip:
            tags = {"Axes": axes, "ElapsedTime-ms": 100 * t + z, "PixelSizeUm": 0.5}
            dataset.put_image(axes, data[t, z, c] + position, tags)
    dataset.finish()
    dataset.close()
    return folder


def write_zarr(folder, data):
    group = needs.module("zarr").open_group(str(folder / "m.zarr"), mode="w")
    stored = data.swapaxes(1, 2)
    for name, level in (("0", stored), ("1", stored[..., ::2, ::2])):
        group.zeros(name=name, shape=level.shape, chunks=(4, 1, 1, *level.shape[3:]), dtype=data.dtype)[:] = (
            level
        )
    units = {"t": "millisecond", "c": None, "z": "micrometer", "y": "micrometer", "x": "micrometer"}
    scale = [{"type": "scale", "scale": [100, 1, 5, 2, 0.5]}]
    image = {
        "axes": [{"name": name, "unit": unit} for name, unit in units.items()],
        "datasets": [{"path": name, "coordinateTransformations": scale} for name in "01"],
    }
    group.attrs["ome"] = {"version": "0.5", "multiscales": [image]}
    return folder / "m.zarr"


def write_czi(folder, data, *, compression=None, scenes=1):
    """With Zeiss's own writer."""
    path = folder / "m.czi"
    with needs.module("pylibCZIrw.czi").create_czi(str(path), compression_options=compression) as file:
        for t, z, c, scene in np.ndindex(*data.shape[:3], scenes):
            where = {"plane": {"T": t, "Z": z, "C": c}, "scene": scene, "location": (1000 * scene, 0)}
            file.write((data[t, z, c] + scene)[..., None], **where)
        file.write_metadata(scale_x=0.5e-6, scale_y=2e-6)
    return path


def _variant(name, value):
    if isinstance(value, dict):
        return f"<{name}>{''.join(_variant(*item) for item in value.items())}</{name}>"
    kind = {bool: "bool", int: "lx_int32", float: "double"}[type(value)]
    return f'<{name} runtype="{kind}" value="{value}"/>'


def write_nd2(folder, data, *, n_images=None):
    """Version 2 of the format: named chunks with XML headers, and a map of them at the end."""
    n_times, n_planes, n_channels, height, width = data.shape
    images = np.moveaxis(data, 2, -1).reshape(-1, height, width, n_channels)[:n_images]
    stack = {"ppNextLevelEx": {"a0": {"eType": 4, "uLoopPars": {"uiCount": n_planes}}}}
    headers = {
        "ImageAttributes": {
            **{"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * n_channels},
            **{
                "uiComp": n_channels,
                "uiBpcInMemory": 16,
                "uiBpcSignificant": 16,
                "uiSequenceCount": len(images),
            },
        },
        "ImageMetadata": {
            "eType": 1,
            "uLoopPars": {"uiCount": n_times, "dStart": 0.0, "dPeriod": 0.0, "dDuration": 0.0},
            **(stack if n_planes > 1 else {}),
        },
        "ImageMetadataSeq|0": {
            **{"bCalibrated": True, "dCalibration": 0.5, "dTimeAbsolute": 2460000.0},
            "sPicturePlanes": {
                "uiCount": n_channels,
                "sPlaneNew": {f"a{c}": {"pFluorescentProbe": {"m_uiColor": 1}} for c in range(n_channels)},
            },
        },
    }
    chunks = {name: _variant("variant", {"no_name": header}).encode() for name, header in headers.items()}
    chunks["CustomData|AcqTimesCache"] = (np.arange(len(images)) * 100 / n_planes).tobytes()
    chunks |= {f"ImageDataSeq|{n}": bytes(8) + image.tobytes() for n, image in enumerate(images)}
    with (folder / "m.nd2").open("wb") as file:

        def put(name, content):
            start = file.tell()
            file.write(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(content)) + name + content)
            return start

        put(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver2.1".ljust(64, b"\0"))
        index = bytearray()
        for name, content in chunks.items():
            key = f"{name}!".encode()
            index += key + struct.pack("<QQ", put(key.ljust(4072, b"\0"), content), len(content))
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        put(b"ND2 FILEMAP SIGNATURE NAME 0001!", index + end)
    return folder / "m.nd2"


def new_nwb():
    """An empty file, and its imaging plane."""
    pynwb = needs.module("pynwb")
    nwb = pynwb.NWBFile("a test", "id", datetime(2020, 1, 1, tzinfo=UTC))
    return nwb, nwb.create_imaging_plane(
        name="plane",
        optical_channel=pynwb.ophys.OpticalChannel(name="green", description="", emission_lambda=510.0),
        device=nwb.create_device("microscope"),
        description="layer 2",
        excitation_lambda=920.0,
        indicator="GCaMP",
        location="V1",
        grid_spacing=[2e-6, 1e-6],
    )
