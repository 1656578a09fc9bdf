"""Settings that are allowed, but are more often a mistake than meant. Each text says what will happen."""

from collections.abc import Iterator, Mapping, Sequence

from oasis_rt.loop.rules import Rule
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.safety.interlock import LineLimits
from oasis_rt.protocols import Source
from oasis_rt.pulse import Pulse, name_lines

# Seconds from which a value was probably meant as milliseconds.
_LONG_WIDTH, _LONG_PERIOD, _LONG_AFTERGLOW = 1.0, 5.0, 5.0


def about_settings(
    sources: Mapping[int, Source],
    rules: Mapping[str, Rule],
    limits: Mapping[int, LineLimits],
    decoders: Sequence[Decoder],
) -> Iterator[str]:
    for name, rule in rules.items():
        yield from about_pulse(name, rule.channel, rule.pulse, limits[rule.channel])
        yield from _about_cells(f"Rule {name!r}", getattr(rule, "cells", None), sources[rule.plane])
    for decoder in decoders:
        yield from _about_cells(f"The decoder of {decoder.names[0]!r}", decoder.cells, sources[decoder.plane])
    yield from _about_limits(limits, used=sorted({rule.channel for rule in rules.values()}))


def about_pulse(rule: str, line: int, pulse: Pulse, limits: LineLimits) -> Iterator[str]:
    if limits.max_width is not None and pulse.width > limits.max_width:
        yield (
            f"Rule {rule!r} asks for pulses of {pulse.width:g} s, and max_width on line {line} is "
            f"{limits.max_width:g} s, so none of them will be sent."
        )
    elif limits.max_width is None and pulse.width >= _LONG_WIDTH:
        yield (
            f"Rule {rule!r} will hold line {line} high for {pulse.width:g} s at a time. "
            f"Widths are in seconds: {pulse.width:g} ms is width={pulse.width / 1000:g}. "
            "If it is meant, allow it with the line's max_width."
        )
    elif pulse.count > 1 and pulse.period >= _LONG_PERIOD and limits.max_width is None:
        yield (
            f"Each train of rule {rule!r} will go on for {pulse.duration:g} s. Periods are in seconds: "
            f"{pulse.period:g} ms is period={pulse.period / 1000:g}."
        )


def _about_limits(limits: Mapping[int, LineLimits], used: Sequence[int]) -> Iterator[str]:
    if unused := sorted(limits.keys() - set(used)):
        others = f"The rules use {name_lines(used)}" if used else "There are no rules"
        yield (
            f"No rule uses {name_lines(unused)}, so the limits given there will restrain nothing. "
            f"{others}; lines count from 0."
        )
    for line in used:
        if limits[line].light and (afterglow := limits[line].afterglow) >= _LONG_AFTERGLOW:
            yield (
                f"Blanking will hide {afterglow:g} s of frames after each pulse on line {line}. "
                f"afterglow is in seconds: {afterglow:g} ms is afterglow={afterglow / 1000:g}."
            )


def _about_cells(owner: str, named: Sequence[int] | None, source: Source) -> Iterator[str]:
    """Only of a source that says whether it discovers cells: another may have ids without footprints."""
    discovers = getattr(source, "settings", {}).get("discover")
    if not named or discovers is None or getattr(source, "_awaits_cells", False):
        return
    if unknown := sorted(set(named) - set(source.cells.ids)):
        ids = f"cell{'s' * (len(unknown) > 1)} {', '.join(map(str, unknown))}"
        effect = "whichever new cells happen to get those ids" if discovers else "nothing in their place"
        yield (
            f"{owner} names {ids}, which the pipeline was not given, so it will watch {effect}. "
            "To use the cells of a survey or an earlier run, give them as cells= or --cells."
        )
