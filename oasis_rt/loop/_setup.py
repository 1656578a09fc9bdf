"""Checking a closed loop's arguments against each other, before anything is opened or sent."""

import contextlib
import dataclasses
import json
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from oasis_rt._checks import positive, whole
from oasis_rt.loop.rules import Rule
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.safety import LineLimits
from oasis_rt.pipeline import Pipeline
from oasis_rt.protocols import Output, Source, lag_of


@contextlib.contextmanager
def freeing_on_failure(output: Output | None) -> Iterator[None]:
    """A loop that cannot start must not keep the port. One of ours is opened again if it is given again."""
    try:
        yield
    except BaseException:
        if hasattr(output, "all_low"):
            with contextlib.suppress(Exception):
                getattr(output, "_set_aside", getattr(output, "close", list))()
        raise


def by_plane(pipeline: Source | Sequence[Source] | Mapping[int, Source]) -> dict[int, Source]:
    if isinstance(pipeline, Mapping):
        sources = {whole("a plane", plane): source for plane, source in pipeline.items()}
    else:
        sources = dict(enumerate(pipeline if isinstance(pipeline, Sequence) else [pipeline]))
    if not sources:
        raise ValueError("a closed loop needs at least one pipeline")
    for source in sources.values():
        if not all(hasattr(source, name) for name in ("process", "skip", "frame_rate")):
            raise TypeError(f"a closed loop needs a Pipeline, or one for each plane, not {source!r}")
        positive("the pipeline's frame rate", source.frame_rate)
    if len({id(source) for source in sources.values()}) < len(sources):
        raise ValueError("each plane needs a pipeline of its own")
    return sources


def prepare(sources: Mapping[int, Source]) -> None:
    """Spare the first frame what can be done now. If a pipeline needs that frame, its errors wait for it."""
    for source in sources.values():
        if isinstance(source, Pipeline):
            with contextlib.suppress(ValueError):
                source.prepare()


def by_name(rules: Iterable[Rule]) -> dict[str, Rule]:
    """A rule without a name is called after its kind: "spike", then "spike 2"."""
    named: dict[str, Rule] = {}
    unnamed: Counter[str] = Counter()
    for rule in [rules] if isinstance(rules, Rule) else rules:
        if not isinstance(rule, Rule):
            raise TypeError(f"{rule!r} is not a rule; a function becomes one with Custom(function)")
        unnamed[rule.kind] += rule.name is None
        name = rule.name or (rule.kind if unnamed[rule.kind] == 1 else f"{rule.kind} {unnamed[rule.kind]}")
        if name in named:
            raise ValueError(f"two rules are named {name!r}")
        named[name] = rule
    return named


def by_line(
    limits: LineLimits | Mapping[int, LineLimits] | None, rules: Iterable[Rule]
) -> dict[int, LineLimits]:
    lines = sorted({rule.channel for rule in rules})
    if limits is None or isinstance(limits, LineLimits):
        return dict.fromkeys(lines, limits or LineLimits())
    if not isinstance(limits, Mapping) or not all(isinstance(v, LineLimits) for v in limits.values()):
        raise TypeError(f"limits must be a LineLimits, or a dict of them by line, not {limits!r}")
    given = {whole("a line in limits", line): bounds for line, bounds in limits.items()}
    return dict.fromkeys(lines, LineLimits()) | given


def check_decoders(decoders: Sequence[Decoder], planes: Collection[int]) -> None:
    names = [name for decoder in decoders for name in decoder.names]
    if len(set(names)) < len(names):
        raise ValueError(f"the decoders' outputs need different names, not {names}")
    for decoder in decoders:
        _check_plane(f"the decoder of {decoder.names[0]!r}", decoder.plane, planes)


def check_decoder_rates(decoders: Sequence[Decoder], sources: Mapping[int, Source]) -> None:
    for decoder in decoders:
        if not same_rate(decoder.frame_rate, rate := sources[decoder.plane].frame_rate):
            raise ValueError(
                f"the decoder of {decoder.names[0]!r} was fitted at {decoder.frame_rate:g} Hz, "
                f"but the pipeline has {rate:g} Hz"
            )


def check_signals(
    rules: Mapping[str, Rule], decoders: Sequence[Decoder], sources: Mapping[int, Source]
) -> None:
    """Whatever watches `deconvolved` needs a source that gives it, and a decoder the lag of its fit."""
    watchers: list[tuple[str, Rule | Decoder]] = [(f"rule {name!r}", rule) for name, rule in rules.items()]
    watchers += [(f"the decoder of {decoder.names[0]!r}", decoder) for decoder in decoders]
    for owner, watcher in watchers:
        if getattr(watcher, "signal", None) != "deconvolved":
            continue
        if (lag := lag_of(sources[watcher.plane])) is None:
            raise ValueError(f"{owner} watches deconvolved, but its plane's source does not run OASIS")
        if (fitted := getattr(watcher, "lag", 0)) not in (0, lag):
            raise ValueError(f"{owner} was fitted at lag={fitted}, but the pipeline has lag={lag}")


def check_rules(rules: Mapping[str, Rule], planes: Collection[int], decoders: Sequence[Decoder]) -> None:
    for name, rule in rules.items():
        _check_plane(f"rule {name!r}", rule.plane, planes)
        outputs = [name for decoder in decoders if decoder.plane == rule.plane for name in decoder.names]
        if (decoded := getattr(rule, "decoded", None)) not in (None, *outputs):
            known = f"the decoders of its plane give {outputs}" if outputs else "its plane has no decoder"
            raise ValueError(f"rule {name!r} watches the decoder output {decoded!r}, but {known}")


def check_pulses(rules: Mapping[str, Rule], output: Output) -> None:
    if not all(hasattr(output, name) for name in ("check", "send", "all_low")):
        raise TypeError(f"output must be what open_output returns, not {output!r}")
    getattr(output, "_take_up", list)()
    for name, rule in rules.items():
        try:
            output.check(rule.channel, rule.pulse)
        except ValueError as error:
            raise ValueError(f"rule {name!r}: {error}") from None


def _check_plane(owner: str, plane: int, planes: Collection[int]) -> None:
    if plane not in planes:
        raise ValueError(f"{owner} watches plane {plane}, but there are pipelines only for {list(planes)}")


def same_rate(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=0.05)


def settings(
    sources: Mapping[int, Source],
    rules: Mapping[str, Rule],
    limits: Mapping[int, LineLimits],
    decoders: Sequence[Decoder],
    **others: object,
) -> dict[str, Any]:
    described = {
        "pipelines": [
            {
                **getattr(source, "settings", {}),
                "plane": plane,
                "frame_rate": source.frame_rate,
                "warm_up_frames": getattr(source, "warm_up_frames", 0),
            }
            for plane, source in sources.items()
        ],
        "rules": [rule._settings() | {"name": name} for name, rule in rules.items()],
        "limits": [{"line": line, **dataclasses.asdict(bounds)} for line, bounds in limits.items()],
        "decoders": [{"names": d.names, "plane": d.plane, "cells": d.cells} for d in decoders],
    }
    return json.loads(json.dumps(described | others, default=float))  # NumPy's scalars become Python's
