import numpy as np
import pytest
import tifffile

import oasis_rt as rt
from oasis_rt import dendrite, scalpel
from oasis_rt._simulation import Simulation
from support import needs
from support.dendrites import simulate


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """What the pages take their reader to have."""
    for extra in ("roifile", "pynwb", "pylsl"):
        needs.module(extra)
    folder = tmp_path_factory.mktemp("files")
    movie = Simulation(n_frames=420, shape=(80, 112), cell_diameter=12, n_cells=12, spike_rate=0.5)
    pixels = movie.array()
    for name in ("movie.tif", "reference.tif"):
        tifffile.imwrite(folder / name, pixels)
    scalpel.fit(pixels, frame_rate=30, cell_diameter=12).save(folder / "survey.db")

    pipeline = rt.Pipeline(frame_rate=30, cell_diameter=12, cells=folder / "survey.db")
    rule = rt.OnSpike(name="stimulate", cells=[3, 8], sham=0.5)
    with rt.ClosedLoop(pipeline, rules=[rule], deadline=60, record=folder / "run.db") as loop:
        for frame in pixels:
            loop.on_frame(frame)
    record = rt.open_record(folder / "run.db")
    rt.export_record(record, folder / "RoiSet.zip")
    rt.Decoder.fit_record(record, {"cursor": movie.calcium[0]}).save(folder / "decoder.json")

    traces = movie.calcium[:3] + np.random.default_rng(0).normal(0, 0.1, (3, len(pixels)))
    np.save(folder / "traces.npy", traces)
    np.savetxt(folder / "traces.csv", traces.T, delimiter=",")

    (folder / "cell.swc").write_text("".join(f"{n + 1} 3 {3 * n} 0 0 1 {n or -1}\n" for n in range(60)))
    tree = dendrite.Tree.from_swc(folder / "cell.swc")
    frames, nodes, values = simulate(tree, n_frames=100, sites=10, global_rate=2).table
    table = np.c_[frames / 50, nodes, values]
    np.savetxt(folder / "sites.csv", table, delimiter=",", header="time,node,value", comments="")
    return folder
