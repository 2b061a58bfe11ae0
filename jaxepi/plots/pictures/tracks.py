"""Join the roots found at each value of an axis into curves.

Roots come in ascending order, so root 0 is not one curve: it moves to another branch wherever a
lower one starts or ends.
"""

import itertools

import numpy as np

Track = list[tuple[int, int]]
"""The vertices of a curve, each a place on the axis and the number of a root."""
_JUMP = 4
"""A step this many times those beside it is a jump. At a fold the ratio is at most 1 + √2."""
_REACH = 1.5


def tracks(along: np.ndarray, roots: np.ndarray, closed: bool = False) -> list[Track]:
    """The curves through `roots[i, :]` at the ascending `along[i]`. NaN is no root.

    A `closed` curve, such as a contour, cannot just stop: two converging ends of it must meet.
    """
    tracks = [part for track in _followed(roots) for part in _cut_at_jumps(track, along, roots)]
    links = _turns(tracks, along, roots, closed)
    linked = {vertex for link in links for vertex in link}
    return [track for track in tracks if track[1:] or track[0] not in linked] + links


def vertices(curves: list[Track], values: np.ndarray) -> np.ndarray:
    """`values[i, root]` along all the curves, with NaN between one curve and the next."""
    return np.array([v for curve in curves for v in (*(values[at] for at in curve), np.nan)])


def _followed(roots: np.ndarray) -> list[Track]:
    """Roots keep their order. Where their number changes, the loneliest start or end."""
    tracks: list[Track] = []
    growing: list[Track] = []
    for place, row in enumerate(roots):
        present = np.flatnonzero(np.isfinite(row)).tolist()
        before, now = [roots[track[-1]] for track in growing], row[present].tolist()
        continued = dict(zip(_nearest(now, before), _nearest(before, now), strict=True))
        growing = [growing[continued[k]] if k in continued else [] for k in range(len(now))]
        tracks += [track for track in growing if not track]
        for track, root in zip(growing, present, strict=True):
            track.append((place, root))
    return tracks


def _nearest(values: list[float], others: list[float]) -> list[int]:
    """The places of the `values` nearest to `others`, no more of them than there are others."""
    if len(values) <= len(others):
        return list(range(len(values)))
    kept: list[int] = []
    for count, other in enumerate(others):
        candidates = range(kept[-1] + 1 if kept else 0, len(values) - len(others) + count + 1)
        kept.append(candidates[int(np.argmin([abs(values[k] - other) for k in candidates]))])
    return kept


def _cut_at_jumps(track: Track, along: np.ndarray, roots: np.ndarray) -> list[Track]:
    if len(track) < 4:
        return [track]
    places, numbers = np.array(track).T
    steps, widths = np.diff(roots[places, numbers]), np.diff(along[places])
    jumps = np.abs(steps) > 0.01 * np.ptp(roots[np.isfinite(roots)])
    # On an uneven axis a long step may be only a wide one, and a steep one only narrow.
    for sizes in (np.abs(steps), np.abs(steps) / np.where(widths > 0, widths, np.inf)):
        beside = np.pad(sizes, 1)
        jumps &= sizes > _JUMP * np.maximum(beside[:-2], beside[2:])
    # A curve may shoot up at its end, as 1/x does.
    jumps[[0, -1]] &= steps[[0, -1]] * steps[[1, -2]] <= 0
    cuts = [0, *(np.flatnonzero(jumps) + 1), len(track)]
    return [track[start:stop] for start, stop in itertools.pairwise(cuts)]


def _turns(tracks: list[Track], along: np.ndarray, roots: np.ndarray, closed: bool) -> list[Track]:
    """Links between neighbouring curves that end together because they are about to meet."""
    links: list[Track] = []
    for end, inner, outward in ((0, 1, -1), (-1, -2, 1)):
        # A curve of one vertex, the tip of a branch that leaves at once, is its own neighbour.
        ends = {track[end]: track[inner if track[1:] else 0] for track in tracks}
        for (place, root), previous in sorted(ends.items()):
            here, partner = (place, root), (place, root + 1)
            if partner not in ends or not 0 <= place + outward < along.size:
                continue
            if any(here == link[1] for link in links):
                continue  # It has met the curve below.
            gap, wider = roots[partner] - roots[here], roots[ends[partner]] - roots[previous]
            left = [np.isfinite(roots[at]).sum() for at in (place, place + outward)]
            vanish, is_tip = left[1] <= left[0] - 2, here == previous or partner == ends[partner]
            if vanish and (closed or is_tip) and wider > gap:
                links.append([here, partner])
            elif not is_tip:
                # Near a fold the square of the gap shrinks evenly. Allow it two more steps.
                behind, ahead = (abs(along[place + k] - along[place]) for k in (-outward, outward))
                if gap**2 * behind <= 2 * ahead * (wider**2 - gap**2):
                    links.append([here, partner])
    return links


def exits(
    curves: list[Track], along: np.ndarray, roots: np.ndarray, low: float, high: float
) -> np.ndarray:
    """Segments from the ends of curves that leave the range before the next place, to its edge.

    The rows are the values along the axis and the roots, with NaN between the segments.
    """
    segments = [np.empty((0, 2))]
    for curve in (curve for curve in curves if curve[0][0] != curve[-1][0]):
        for end, inner in ((curve[0], curve[1]), (curve[-1], curve[-2])):
            beyond, rise = 2 * end[0] - inner[0], roots[end] - roots[inner]
            if not 0 <= beyond < along.size or not rise:
                continue
            edge, start = high if rise > 0 else low, along[end[0]]
            run = (edge - roots[end]) / rise * (start - along[inner[0]])
            step = along[beyond] - start
            # A curve that steepens gets there a little sooner than its last slope says.
            if step and 0 < run / step <= _REACH:
                stop = start + step * min(run / step, 1)
                segments.append(np.array([[start, roots[end]], [stop, edge], [np.nan] * 2]))
    return np.concatenate(segments).T
