"""After step 2: fit all sources to the whole movie together, and redraw each from its own light."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse, spatial

from oasis_rt.cells.profile import Image, Profile, Window
from oasis_rt.scalpel._baseline import ONE_SIGMA_BELOW
from oasis_rt.scalpel._clusters import Cluster
from oasis_rt.scalpel._outlines import CELL_LIKE, PLAIN, Outline, Outliner
from oasis_rt.scalpel._pooled import Fit, Pooled, Traces, as_matrix

ROUNDS, SEARCHES = 6, 3  # the first rounds also search the residual
LIT = 3.0  # standard deviations of its trace, above which a frame shows a source
SPOT = 6.0  # standard deviations of the residual, at which a source is missing
LEAST_EVIDENCE = 25.0  # squared signal-to-noise ratio of all that has been seen of a source
NOISIEST = 2.0  # a trace that steps this many times more than the quiet ones does so because it is active
CROSSTALK = 0.3  # share of the light that overlapping sources put on one, by which its own is in doubt
SAME = 0.6  # cosine above which two footprints are of one source; half as much if they are in step
IN_STEP = 0.8  # cosine between two sources' lit traces
SPREAD = 1.3  # a footprint that is so many times as wide as a cell may hold one
EXPLAINED = 0.75  # share of a footprint's energy that better ones account for, if it is their union


@dataclass(eq=False)
class Source:
    outline: Outline
    evidence: float = LEAST_EVIDENCE
    seed: Cluster | None = None
    image: Profile | None = None  # its light when all others' is taken away, from which it was cut
    lit: NDArray[np.float32] = field(init=False)  # its profile's amount in each pooled frame that shows it

    @property
    def profile(self) -> Profile:
        return self.outline.profile

    @property
    def merit(self) -> float:
        return self.outline.likeness * math.log1p(self.evidence)

    def synchrony(self, other: "Source") -> float:
        return float(self.lit @ other.lit / (np.linalg.norm(self.lit) * np.linalg.norm(other.lit)))


def refine(clusters: list[Cluster], pooled: Pooled, outliner: Outliner) -> list[Source]:
    """Dendrites and glow are sources too, so that their light is not taken for a cell's."""
    shape = pooled.movie.grid.shape
    live = [Source(outliner.measure(cell.normalised())) for cell in pooled.movie.live_cells]
    sources = _distinct([*live, *_seeds(clusters, pooled, outliner)], shape)
    for number in range(ROUNDS):
        fit = pooled.fit([source.profile for source in sources], search=0 < number <= SEARCHES)
        sources = _joined(_redrawn(sources, fit, pooled, outliner), shape, outliner)
        missing = [Source(outliner.disc(spot)) for spot in _summits(fit.spots, pooled.movie.grid.diameter)]
        _make_room(sources, missing, shape, outliner)
        sources = _distinct([*sources, *missing], shape)
    return sources


def noise_of(fit: Fit) -> NDArray[np.float32]:
    """Of each trace, as a column. Neuropil moves bins together, and slowly, so it has to be measured."""
    steps = np.median(np.abs(np.diff(fit.free)), axis=1, keepdims=True) / 0.954  # as for unit noise
    low, middle = np.quantile(fit.free, [ONE_SIGMA_BELOW, 0.5], axis=1)
    usual = max(float(np.quantile(middle - low, 0.25)), 1)
    return np.clip(steps, usual, NOISIEST * usual)


def crosstalk(sources: list[Source], fit: Fit, shape: tuple[int, int]) -> Traces:
    """What the others would add to each trace if they were not fitted."""
    return _cosines(sources, shape) @ fit.traces - fit.traces


def _seeds(clusters: list[Cluster], pooled: Pooled, outliner: Outliner) -> list[Source]:
    """The best first. A cluster's mask depends on its thresholds, so it is cut anew from its frames."""
    movie, clusters = pooled.movie, [cluster for cluster in clusters if len(cluster.frames) > 1]
    weights = sparse.lil_array((len(clusters), movie.pooled.grid.n_frames), dtype=np.float32)
    for row, cluster in enumerate(clusters):
        weights[row, np.unique(cluster.frames * movie.grid.stride // movie.grid.pool_size)] = 1
    centres = [outliner.measure(cluster.profile).shape.centre for cluster in clusters]
    windows, seeds = list(map(outliner.window_around, centres)), []
    sums = pooled.sums(weights.tocsr(), windows)
    for row, (cluster, centre, window) in enumerate(zip(clusters, centres, windows, strict=True)):
        count = len(weights.rows[row])
        mean = sums[row] / (count * movie.noise[round(centre[0]), round(centre[1])])
        if (outline := outliner.cut(Profile(mean, window), count, centre)) is not None:
            seeds.append(Source(outline, count * float(np.vdot(outline.profile.values, mean)) ** 2, cluster))
    return sorted(seeds, key=lambda seed: -seed.merit)


def _summits(spots: Image, diameter: float) -> list[tuple[int, int]]:
    highest = ndimage.maximum_filter(spots, round(diameter) | 1)
    return [(row, column) for row, column in np.argwhere((spots == highest) & (spots > SPOT)).tolist()]


def _make_room(sources: list[Source], new: list[Source], shape: tuple[int, int], outliner: Outliner) -> None:
    """Light that a large, misshapen source leaves over within itself shows that it is more than one cell."""
    footprints = [as_matrix([source.profile for source in each], shape) for each in (sources, new)]
    pairs = sparse.coo_array(footprints[0].sign() @ footprints[1].power(2).T)
    for row, column in np.transpose([pairs.row, pairs.col])[pairs.data > EXPLAINED].tolist():
        source = sources[row]
        if source.outline.shape.size > SPREAD and source.outline.likeness < PLAIN:
            window = source.profile.window
            rest = Profile(source.profile.values * (new[column].profile.within(window) == 0), window)
            if rest.values.any():
                source.outline = outliner.measure(rest.normalised())


def _cosines(sources: list[Source], shape: tuple[int, int]) -> sparse.csr_array:
    footprints = as_matrix([source.profile for source in sources], shape)
    return sparse.csr_array(footprints @ footprints.T)


def _distinct(sources: list[Source], shape: tuple[int, int]) -> list[Source]:
    """Without those that are much like an earlier one, or like a sum of earlier ones."""
    cosines, kept = _cosines(sources, shape), np.zeros(len(sources), bool)
    for row in range(len(sources)):
        span = slice(cosines.indptr[row], cosines.indptr[row + 1])
        earlier = kept[cosines.indices[span]]
        others, alike = cosines.indices[span][earlier], cosines.data[span][earlier]
        if alike @ alike < SAME**2:
            kept[row] = True
        elif alike.max() < SAME:
            amounts = np.linalg.solve(
                cosines[others][:, others].toarray() + 1e-3 * np.eye(len(others)), alike
            )
            kept[row] = np.maximum(amounts, 0) @ alike < EXPLAINED
    return [source for source, is_kept in zip(sources, kept, strict=True) if is_kept]


def _redrawn(sources: list[Source], fit: Fit, pooled: Pooled, outliner: Outliner) -> list[Source]:
    """One step of alternating least squares, which leans on the frames in which a source shines alone."""
    if not sources:
        return []
    noise, amounts = noise_of(fit), fit.traces * fit.units[:, None]
    heights = fit.traces / noise
    doubt = CROSSTALK * crosstalk(sources, fit, pooled.movie.grid.shape) / noise
    clutter = fit.misfit / np.maximum(np.median(fit.misfit, axis=1, keepdims=True), 1)
    weights = heights * (heights > LIT) / (np.maximum(clutter, 1) + doubt**2)
    evidence = (weights * heights).sum(axis=1)

    centres = [source.outline.shape.centre for source in sources]
    windows = list(map(outliner.window_around, centres))
    sums = pooled.sums(sparse.csr_array(weights), windows)
    neighbours, redrawn = (
        spatial.KDTree(centres).query_ball_point(centres, 0.85 * outliner.reach, p=np.inf),
        [],
    )
    for row in np.argsort(-evidence, kind="stable")[: np.count_nonzero(evidence > LEAST_EVIDENCE)]:
        source, window, light = sources[row], windows[row], sums[row]
        shared = dict(
            zip(neighbours[row], (amounts[neighbours[row]] * weights[row]).sum(axis=1), strict=True)
        )
        own = shared.pop(row)
        for other, amount in shared.items():
            if amount > 0.01 * own:
                light -= amount * sources[other].profile.within(window)
        _yield_to_cells_within(source, [sources[other] for other in shared], light, window)
        source.image, source.evidence = Profile(light / own, window), float(evidence[row])
        if (outline := outliner.cut(source.image, source.evidence, centres[row])) is not None:
            source.outline, source.lit = outline, amounts[row] * (heights[row] > LIT)
            redrawn.append(source)
    return redrawn


def _yield_to_cells_within(source: Source, others: list[Source], light: Image, window: Window) -> None:
    """Where cells fire together, one footprint can spread over the others and fit as well. Take them out."""
    size = source.outline.shape.size
    for other in others if size > SPREAD else ():
        if other.outline.likeness > PLAIN and size > SPREAD * other.outline.shape.size:
            inner = other.profile.within(window)
            if np.sum(inner**2, where=source.profile.within(window) > 0) > EXPLAINED:
                light -= max(float(np.vdot(inner, light)), 0) * inner


def _joined(sources: list[Source], shape: tuple[int, int], outliner: Outliner) -> list[Source]:
    """The best first. Neighbours that fire together stay two, unless they are more like a cell as one."""
    if not sources:
        return []
    sources = sorted(sources, key=lambda source: -source.merit)
    centres = np.array([source.outline.shape.centre for source in sources])
    gone: set[int] = set()
    for first, second in sorted(spatial.KDTree(centres).query_pairs(outliner.reach / 2)):
        if first in gone or second in gone:
            continue
        kept, other = sources[first], sources[second]
        cosine = float(np.vdot(kept.profile.values, other.profile.within(kept.profile.window)))
        if cosine < SAME and kept.synchrony(other) < IN_STEP:
            continue
        window = outliner.window_around(centres[[first, second]].mean(axis=0).tolist())
        light = np.add(*(each.profile.within(window) * np.linalg.norm(each.lit) for each in (kept, other)))
        union = outliner.measure(Profile(light, window).normalised())
        enough = (
            CELL_LIKE if cosine > SAME / 2 else max(kept.outline.likeness, other.outline.likeness, CELL_LIKE)
        )
        if cosine > SAME or union.likeness > enough:
            kept.outline = union
            gone.add(second)
    return [source for row, source in enumerate(sources) if row not in gone]
