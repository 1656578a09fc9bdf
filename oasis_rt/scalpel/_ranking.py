"""After refinement: judge each source by its shape, image and trace, and put the best targets first."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oasis_rt.cells.profile import Profile
from oasis_rt.scalpel._clusters import COVERED, Cluster
from oasis_rt.scalpel._outlines import CELL_LIKE, Outline, Outliner
from oasis_rt.scalpel._pooled import Fit, Pooled, Traces
from oasis_rt.scalpel._refinement import LIT, Source, crosstalk, noise_of, refine
from oasis_rt.scalpel._standardised import Standardised
from oasis_rt.scalpel._workers import Workers

CHANCE = 2.0  # standard deviations of a trace that count for nothing, lest many small ones add up
CHANCE_CREDIT = 30.0  # what a footprint earns that was fitted to noise ...
SYMMETRIC_CREDIT = 100.0  # ... or to motion or glow, which fall as fast as they rise
SKEWED = 0.6  # the skew of a trace's steps that tells calcium from those
LARGE = 1.3  # cell diameters, beyond which a footprint gathers ever more glow
FOLLOWER = 0.4  # credibility lost by a source that only ever follows the rest, as a patch of neuropil does
USUAL_ODDS = 2.0  # of cells to other sources; where they are higher, a faint source is likelier a cell too
DEBIT_WEIGHT = 2.0
PATCHY = 0.5  # share by which a patch of neuropil may outshine the smooth background
GLOW_ERROR = 0.05  # share of the background's changes that its model may miss
HALO = 0.5  # share of the light that overlapping sources put on one, which may be their rims
IMPURE = 0.25  # share of the energy in and around a footprint that it may leave unexplained
SURROUND = 1 / 3  # cell diameters
CLEAR = 10.0  # standard deviations of a source's highest transient, at which it is half as good a target
SHARED = 0.2  # overlap times synchrony, above which a body is a piece of a better one


class Verdict(NamedTuple):
    source: Source
    body: Outline
    heights: NDArray[np.float32]  # its pooled trace, in standard deviations
    credibility: float  # from 0 to 1: that it is a source of its own, whatever its shape

    @property
    def is_cell(self) -> bool:
        return self.body.likeness * self.credibility >= CELL_LIKE

    @property
    def quality(self) -> float:
        peak = max(float(self.heights.max()), 0)
        return self.body.likeness * self.credibility * peak / (peak + CLEAR)


def refined(clusters: list[Cluster], movie: Standardised, workers: Workers, *, soft: bool) -> list[Cluster]:
    """Numbered anew: the cells by rank, the other sources, and then the clusters that became no source."""
    pooled, outliner = Pooled(movie, workers), Outliner(movie.grid)
    verdicts = _judged(refine(clusters, pooled, outliner), pooled, outliner)
    verdicts.sort(key=lambda verdict: -verdict.quality)
    pieces = _pieces([verdict for verdict in verdicts if verdict.is_cell], movie)
    verdicts.sort(key=lambda verdict: not verdict.is_cell or verdict.source in pieces)
    ranked = [_cluster_of(each, movie, soft=soft, is_duplicate=each.source in pieces) for each in verdicts]
    used = {id(verdict.source.seed) for verdict in verdicts}
    ranked += [dataclasses.replace(each, is_duplicate=True) for each in clusters if id(each) not in used]
    return [
        dataclasses.replace(cluster, cell=dataclasses.replace(cluster.cell, id=number))
        for number, cluster in enumerate(ranked)
    ]


def _judged(sources: list[Source], pooled: Pooled, outliner: Outliner) -> list[Verdict]:
    """A source earns credit for light that the background cannot account for, and debit for darkness."""
    if not sources:
        return []
    fit, diameter = pooled.fit([source.profile for source in sources]), pooled.movie.grid.diameter
    noise = noise_of(fit)
    heights = fit.free / noise
    glow = _glow_on(sources, fit, pooled.movie) / noise
    following = _following(fit.traces, heights, glow)
    most = np.maximum(PATCHY * glow.max(axis=0), -glow[0])  # or all the light that the background gave up
    doubt = CHANCE + np.clip(following, 0, most) + GLOW_ERROR * np.abs(glow[0])
    doubt += crosstalk(sources, fit, pooled.movie.grid.shape) * HALO / noise
    credit = np.square(np.maximum(heights - doubt, 0)).sum(axis=1)
    debit = np.square(np.minimum(heights + CHANCE + np.clip(-following, 0, np.abs(glow[0])), 0)).sum(axis=1)
    bodies = [_body(source, outliner) for source in sources]
    credibility = credit / (credit + _chance_credit(heights, bodies) + DEBIT_WEIGHT * debit)
    credibility *= 1 - FOLLOWER * _explained(heights, following) ** 8
    credibility *= [_purity(source, diameter) for source in sources]
    n_cells = np.count_nonzero(credibility * [body.likeness for body in bodies] >= CELL_LIKE)
    against = min(USUAL_ODDS * (len(sources) - n_cells + 1) / (n_cells + 1), 1)
    credibility /= credibility + against * (1 - credibility)
    return list(map(Verdict, sources, bodies, heights, credibility.tolist()))


def _body(source: Source, outliner: Outliner) -> Outline:
    assert source.image is not None
    return outliner.body(source.outline, source.image, source.evidence)


def _chance_credit(heights: Traces, bodies: list[Outline]) -> NDArray[np.float64]:
    steps = np.diff(heights).astype(np.float64)
    skew = np.mean(steps**3, axis=1) / np.maximum(np.mean(steps**2, axis=1), 1e-12) ** 1.5
    sizes = np.array([body.shape.size for body in bodies])
    return np.interp(skew, (0, SKEWED), (SYMMETRIC_CREDIT, CHANCE_CREDIT)) * np.maximum(sizes / LARGE, 1) ** 4


def _explained(traces: Traces, fitted: Traces) -> NDArray[np.float64]:
    """The share of each trace's variance that its regression accounts for."""
    return np.minimum(fitted.var(axis=1, dtype=float) / np.maximum(traces.var(axis=1, dtype=float), 1e-12), 1)


def _glow_on(sources: list[Source], fit: Fit, movie: Standardised) -> NDArray[np.float32]:
    """What the background would have added to each trace: where it lies, and over the whole field."""
    rows, columns = np.round([source.outline.shape.centre for source in sources]).astype(int).T
    local = movie.glow[:, rows // movie.grid.glow_size, columns // movie.grid.glow_size].T
    masses = np.array([source.profile.values.sum() for source in sources]) / fit.units
    return np.array(np.broadcast_arrays(local, movie.glow.mean(axis=(1, 2)))) * masses[:, None]


def _following(traces: Traces, heights: Traces, glow: NDArray[np.float32]) -> Traces:
    """The part of each trace that follows the background or all other sources together, as neuropil does."""
    leaders = np.array([*glow, traces.sum(axis=0) - traces], np.float64)
    leaders -= np.median(leaders, axis=2, keepdims=True)
    centred = leaders - leaders.mean(axis=2, keepdims=True)
    inverse = np.linalg.pinv(np.einsum("ikt,jkt->kij", centred, centred), hermitian=True)
    slopes = np.einsum("kij,kj->ki", inverse, np.einsum("jkt,kt->kj", centred, heights))
    return np.einsum("ki,ikt->kt", slopes, leaders).astype(np.float32)


def _purity(source: Source, diameter: float) -> float:
    """From 0 to 1. A cell's light ends at its outline; that of noise or glow goes on around it."""
    assert source.image is not None
    values = source.profile.values
    near = ndimage.binary_dilation(values > 0, iterations=round(SURROUND * diameter) or 1)
    light = source.image.within(source.profile.window) * near
    unexplained = 1 - float(np.vdot(values, light) ** 2 / np.vdot(light, light))
    return 1 / (1 + (unexplained / IMPURE) ** 4)


def _pieces(cells: list[Verdict], movie: Standardised) -> set[Source]:
    """Those that lie mostly on the cells before them, or partly on one with which they rise and fall."""
    taken, pieces = np.zeros(movie.grid.shape, bool), set()
    whole: list[tuple[Verdict, Profile]] = []
    for cell in cells:
        inside, window, centre = cell.body.inside, cell.body.profile.window, cell.body.shape.centre
        covered = taken[window.slices][inside].mean()
        if covered > COVERED or (
            covered > SHARED
            and any(
                mask.within(window)[inside].mean() * cell.source.synchrony(other.source) > SHARED
                for other, mask in whole
                if math.dist(centre, other.body.shape.centre) < window.height
            )
        ):
            pieces.add(cell.source)
        else:
            taken[window.slices] |= inside
            whole.append((cell, Profile(inside.astype(np.float32), window)))
    return pieces


def _cluster_of(verdict: Verdict, movie: Standardised, *, soft: bool, is_duplicate: bool) -> Cluster:
    """Its members are the smoothed frames in which it is lit."""
    grid, profile, inside = movie.grid, verdict.body.profile, verdict.body.inside
    heights = verdict.heights[np.arange(0, grid.n_frames, grid.stride) // grid.pool_size]
    frames = np.argsort(-heights, kind="stable")[: max(np.count_nonzero(heights > LIT), 1)]
    rows, columns = np.nonzero(inside)
    drawn = profile if soft else Profile(inside.astype(np.float32), profile.window)
    return Cluster(
        cell=grid.binning.cell_of(drawn, id=0, quality=verdict.quality),
        profile=verdict.source.profile,
        bins=(rows + profile.window.top) * grid.shape[1] + columns + profile.window.left,
        frames=frames,
        is_body=verdict.is_cell,
        is_credible=verdict.credibility >= CELL_LIKE,
        is_duplicate=is_duplicate,
    )
