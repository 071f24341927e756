"""The quickest route through a list of stops, each of which has several equivalent settings.

This is a generalised travelling-salesman path. A beam search finds a good order, a ruin-and-rebuild search
improves it, and dynamic programming then picks the best settings for that order exactly. Long lists are cut
into blocks of neighbours, so the work grows in proportion to their length. Nothing depends on the time taken.
"""

import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

import numpy as np

from labctl.bench.motion import Motion, together_s
from labctl.optics.solve import nearest_turn, usable
from labctl.tomography.operators import Array

_BLOCK = 64
_BEAM = 150
_REBUILDS = 250


class Router:
    """A stop is an array (settings, axes). An axis with a period repeats itself after that travel."""

    def __init__(self, motions: Sequence[Motion], periods: Sequence[float | None], start: Array) -> None:
        self._motions, self._periods, self._start = motions, periods, start
        # With room for two periods the limits seldom matter, and the axis is planned as a circle.
        self._circles = [
            period if period and motion.limits[1] - motion.limits[0] >= 2 * period - 1 else None
            for motion, period in zip(motions, periods, strict=True)
        ]

    def order(self, stops: Sequence[Array], effort: float = 1.0) -> list[int]:
        stops = [self._spell_out(stop) for stop in stops]
        order: list[int] = []
        here = self._start
        for block in _blocks(list(range(len(stops))), np.array([stop[0] for stop in stops])):
            nodes = np.vstack([*(stops[n] for n in block), here])
            sizes = [len(stops[n]) for n in block]
            path = _Search(self._cost(nodes, nodes).astype(np.float32), sizes).run(
                effort if len(stops) <= _BLOCK else 0.04
            )
            owner = np.repeat(block, sizes)
            order += owner[path].tolist()
            here = nodes[path[-1]]
        return order

    def settings(self, stops: Sequence[Array]) -> Array:
        """Return the best position of every axis at every stop, for stops taken in this order."""
        spelt = {id(stop): self._spell_out(stop) for stop in {id(stop): stop for stop in stops}.values()}
        layers = [self._start[None], *(spelt[id(stop)] for stop in stops)]
        known: dict[tuple[int, int], Array] = {}
        for first, second in pairwise(layers):
            if (id(first), id(second)) not in known:
                known[id(first), id(second)] = self._cost(first, second)
        picks = _cheapest([known[id(first), id(second)] for first, second in pairwise(layers)])
        return self.unwind(np.array([layer[pick] for layer, pick in zip(layers[1:], picks, strict=True)]))

    def unwind(self, path: Array) -> Array:
        """Add whole periods to each position, so that every move is short and within the limits."""
        path = path.copy()
        for axis, (motion, period) in enumerate(zip(self._motions, self._circles, strict=True)):
            if period:
                low, high = usable(motion)
                low, high = (max(low, self._start[axis] - 4 * period), min(high, self._start[axis] + 4 * period))
                lowest = low + (path[:, axis] - low + 1e-9) % period - 1e-9
                turns = np.maximum(lowest[:, None] + period * np.arange((high - low) // period + 1), low)

                barred = np.where(turns > high + 1e-9, np.inf, 0)
                first = motion.move_s(turns[:1] - self._start[axis]) + barred[:1]
                picks = _cheapest(chain([first], _turn_costs(motion, turns, barred)))
                path[:, axis] = np.minimum(turns[np.arange(len(path)), picks], high)
        return np.asarray(np.round(path, 6) + 0.0)

    def as_listed(self, stops: Sequence[Array]) -> Array:
        """Return each stop's first setting, as a fixed table of angles would."""
        path = np.array([stop[0] for stop in stops])
        for axis, (motion, period) in enumerate(zip(self._motions, self._periods, strict=True)):
            if period:
                path[:, axis] = nearest_turn(motion, period, path[:, axis], 0.0)
        return np.asarray(np.round(path, 6) + 0.0)

    def _spell_out(self, stop: Array) -> Array:
        """List every allowed turn of the axes whose limits are too narrow to ignore."""
        for axis, (motion, period) in enumerate(zip(self._motions, self._periods, strict=True)):
            if period and not self._circles[axis]:
                lowest = nearest_turn(motion, period, stop[:, axis], -1e9)
                stop = np.vstack([stop, stop])
                stop[:, axis] = np.concatenate([lowest, lowest + period])
                stop = stop[stop[:, axis] <= motion.limits[1]]
        return stop[:: len(stop) // 256 + 1]

    def _cost(self, sources: Array, targets: Array) -> Array:
        times = []
        for axis, (motion, period) in enumerate(zip(self._motions, self._circles, strict=True)):
            origin, rows, goal, columns = sources[:, axis], None, targets[:, axis], None
            if len(sources) * len(targets) > 2000:
                # Few distinct angles occur, so a small table serves a large matrix.
                origin, rows = np.unique(origin, return_inverse=True)
                goal, columns = np.unique(goal, return_inverse=True)
            change = goal - origin[:, None]
            if period:
                change %= period
                table = np.minimum(motion.move_s(change), motion.move_s(change - period))
            else:
                table = motion.move_s(change)
            table = table.astype(np.float32)
            times.append((motion, table if rows is None else table[:, columns][rows]))
        return together_s(times)


def _turn_costs(motion: Motion, turns: Array, barred: Array) -> Iterator[Array]:
    """Yield the time from each turn of one stop to each of the next, a few stops at a time to save memory."""
    for at in range(0, len(turns) - 1, 1000):
        some = turns[at : at + 1001]
        yield from motion.move_s(some[1:, None, :] - some[:-1, :, None]) + barred[at + 1 : at + 1001, None, :]


def _cheapest(costs: Iterable[Array]) -> list[int]:
    """Return the cheapest choice in each layer, given the costs from each layer to the next."""
    total, pointers = np.zeros(1), []
    for cost in costs:
        options = total[:, None] + cost
        pointers.append(options.argmin(axis=0).astype(np.int16))
        total = options.min(axis=0)
    picks = [int(total.argmin())]
    for pointer in reversed(pointers[1:]):
        picks.append(int(pointer[picks[-1]]))
    return picks[::-1]


def _blocks(members: list[int], places: Array) -> list[list[int]]:
    if len(members) <= _BLOCK:
        return [members]
    widest = int(places[members].std(axis=0).argmax())
    members = sorted(members, key=lambda member: places[member, widest])
    return _blocks(members[: len(members) // 2], places) + _blocks(members[len(members) // 2 :], places)


class _Search:
    """Nodes are settings, grouped by stop; the last node is the start."""

    def __init__(self, cost: Array, sizes: list[int]) -> None:
        self._cost, self._start = cost, len(cost) - 1
        self._edges = np.concatenate([[0], np.cumsum(sizes)])
        self._spans = [slice(low, high) for low, high in pairwise(self._edges.tolist())]
        self._owner = np.repeat(np.arange(len(sizes)), sizes)

    def run(self, effort: float) -> list[int]:
        best = current = self._retune(self._beam(max(1, round(_BEAM * effort))))
        lowest = level = self._length(best)
        generator, rounds = random.Random(0), round(_REBUILDS * effort) if len(best) > 2 else 0
        for number in range(rounds):
            trial = self._rebuild(current, generator)
            if number % 5 == 0:
                trial = self._retune(trial)
            length = self._length(trial)
            if length <= level + 0.15 * lowest / len(best) * generator.random() * (1 - number / rounds):
                current, level = trial, length
            if length < lowest - 1e-4:
                best, lowest = trial, length
        return self._retune(best)

    def _length(self, path: list[int]) -> float:
        return float(self._cost[[self._start, *path[:-1]], path].sum(dtype=float))

    def _retune(self, path: list[int]) -> list[int]:
        spans = [slice(self._start, None), *(self._spans[self._owner[node]] for node in path)]
        picks = _cheapest([self._cost[first, second] for first, second in pairwise(spans)])
        return [span.start + pick for span, pick in zip(spans[1:], picks, strict=True)]

    def _beam(self, width: int) -> list[int]:
        stops = len(self._spans)
        to_stop = np.minimum.reduceat(self._cost[:, :-1], self._edges[:-1], axis=1)
        between = np.minimum.reduceat(to_stop[:-1], self._edges[:-1], axis=0)
        np.fill_diagonal(between, np.inf)
        # Judging a move against the least that its stop can cost keeps the awkward stops from being left to last.
        toll = np.sort(between, axis=0)[: min(3, stops - 1)].mean(axis=0) if stops > 1 else np.zeros(1)
        jitter = np.random.default_rng(0)
        paths, score = np.full((1, 1), self._start), np.zeros(1)
        visited = np.zeros((1, stops), bool)
        for _ in range(stops):
            options = np.where(visited, np.inf, score[:, None] + to_stop[paths[:, -1]] - toll)
            options += 1e-3 * jitter.random(options.shape)
            ranked = np.argsort(options, axis=None)[: min(width, int((~visited).sum()))]
            parent, stop = np.divmod(ranked, stops)
            rows = self._cost[paths[parent, -1], :-1]
            nodes = np.empty(len(parent), int)
            for one in np.unique(stop):
                mine, span = stop == one, self._spans[one]
                ties = rows[mine, span]
                nodes[mine] = span.start + (ties + 1e-3 * jitter.random(ties.shape)).argmin(axis=1)
            score, paths = options[parent, stop], np.column_stack([paths[parent], nodes])
            visited = visited[parent]
            visited[np.arange(len(stop)), stop] = True
        return [int(node) for node in paths[0, 1:]]

    def _rebuild(self, path: list[int], generator: random.Random) -> list[int]:
        size = generator.randint(2, min(8, len(path) - 1))
        if generator.random() < 0.6:
            first = generator.randrange(len(path) - size + 1)
            removed = path[first : first + size]
        else:
            removed = generator.sample(path, size)
        generator.shuffle(removed)
        route = [self._start, *(node for node in path if node not in removed)]
        for node in removed:
            span, at = self._spans[self._owner[node]], np.array(route)
            added = self._cost[at, span]
            added[:-1] += self._cost[span, at[1:]].T - self._cost[at[:-1], at[1:]][:, None]
            place, setting = divmod(int(added.argmin()), added.shape[1])
            route.insert(place + 1, span.start + setting)
        return route[1:]
