"""One experiment, from the TOML file of `run` and `serve`. See docs/reference/experiment-file.md."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oasis_rt._checks import finite, flag, polarity, positive, size, whole
from oasis_rt.events import Observer
from oasis_rt.loop import _setup
from oasis_rt.loop.closed_loop import DEFAULT_DEADLINE, ClosedLoop
from oasis_rt.loop.experiment import _toml
from oasis_rt.loop.experiment._toml import Table, inside, keys_of
from oasis_rt.loop.lsl import LslOutlet
from oasis_rt.loop.rules import Clamp, Coincidence, Ensemble, OnSpike, Rule
from oasis_rt.loop.rules.decoder import Decoder
from oasis_rt.loop.safety import LineLimits, advice
from oasis_rt.pipeline import Pipeline
from oasis_rt.protocols import Output, Source
from oasis_rt.pulse import Pulse
from oasis_rt.spikes.detector import SpikeDetector

VERSION = 1
_INFERENCE = ("trigger", "lag", "indicator", "decay_time", "rise_time")


@dataclass(frozen=True, kw_only=True)
class PipelineSettings:
    """The arguments of a `Pipeline`, with `cells` as a file. None leaves one at its default."""

    frame_rate: float | None = None
    cell_diameter: float | tuple[float, float] | None = None
    cells: Path | None = None
    discover: bool | None = None
    motion_correction: bool | None = None
    keep_dendrites: bool | None = None
    false_triggers_per_minute: float | None = None
    trigger: str | None = None
    lag: int | None = None
    indicator: str | None = None
    decay_time: float | None = None
    rise_time: float | None = None
    polarity: str | None = None
    dark_level: float | None = None
    pixel_size: float | tuple[float, float] | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        for name in ("frame_rate", "false_triggers_per_minute"):
            if (value := getattr(self, name)) is not None:
                positive(name, value)
        for name in ("cell_diameter", "pixel_size"):
            if (value := getattr(self, name)) is not None:
                size(name, value)
        if self.polarity is not None:
            polarity(self.polarity)
        if self.dark_level is not None:
            finite("dark_level", self.dark_level)
        if self.threads is not None:
            whole("threads", self.threads, minimum=1)
        inference = {name: value for name in _INFERENCE if (value := getattr(self, name)) is not None}
        SpikeDetector(0, frame_rate=1, **inference)  # for its checks

    def overlaid(self, **changes: Any) -> "PipelineSettings":
        """With each change that is not None. Kinetics given in one way replace those given in the other."""
        given = {name: value for name, value in changes.items() if value is not None}
        if "indicator" in given or "decay_time" in given:
            given = {"indicator": None, "decay_time": None, "rise_time": None} | given
        return dataclasses.replace(self, **given)

    def build(self, **overrides: Any) -> Pipeline:
        """Each override that is not None wins over the file. `cells` may be a path or the cells."""
        given = {name: value for name, value in vars(self.overlaid(**overrides)).items() if value is not None}
        for name in ("frame_rate", "cell_diameter"):
            if name not in given:
                option = "--" + name.replace("_", "-")
                raise ValueError(f"{name} is not known: give {option}, or set it under [pipeline]")
        return Pipeline(**given)


@dataclass(frozen=True, kw_only=True)
class OutputSettings:
    """The arguments of `open_output`. None leaves one at its default; without a port it is a dry run."""

    port: str | None = None
    device: str | None = None
    baud_rate: int | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.baud_rate is not None:
            whole("baud_rate", self.baud_rate, minimum=1)
        if self.timeout is not None:
            positive("timeout", self.timeout)


@dataclass(frozen=True, kw_only=True)
class _Safety:
    armed: bool = True
    deadline: float = DEFAULT_DEADLINE
    blanking: bool | None = None

    def __post_init__(self) -> None:
        positive("deadline", self.deadline)


@dataclass(frozen=True, kw_only=True)
class Experiment(_Safety):
    """A checked description; nothing is open yet. `Experiment()` is one plane with all defaults."""

    planes: Mapping[int, PipelineSettings] = field(default_factory=lambda: {0: PipelineSettings()})
    output: OutputSettings = field(default_factory=OutputSettings)
    rules: Sequence[Rule] = ()
    limits: LineLimits = field(default_factory=LineLimits)
    line_limits: Mapping[int, LineLimits] = field(default_factory=dict)  # for lines that differ
    decoders: Sequence[Decoder] = ()
    lsl_name: str | None = None
    parallel: bool = False

    def pipelines(self, **overrides: Any) -> dict[int, Pipeline]:
        """A new pipeline for each plane. Each override that is not None wins over the file."""
        return {number: settings.build(**overrides) for number, settings in self.planes.items()}

    def loop(
        self,
        pipelines: Source | Sequence[Source] | Mapping[int, Source],
        *,
        output: Output | None = None,
        record: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        observers: Iterable[Observer] = (),
        replay: bool = False,
    ) -> ClosedLoop:
        """No pulse can light a recorded movie, so a `replay` blanks only if the file asks for it."""
        with _setup.freeing_on_failure(output):
            outlets = [] if self.lsl_name is None else [LslOutlet(self.lsl_name)]
        return ClosedLoop(
            pipelines,
            rules=self.rules,
            output=output,
            record=record,
            overwrite=overwrite,
            armed=self.armed,
            limits=self._limits_by_line(),
            deadline=self.deadline,
            blanking=False if replay and self.blanking is None else self.blanking,
            decoders=self.decoders,
            observers=[*outlets, *observers],
            parallel=self.parallel,
        )

    def _advice(self, pipelines: Mapping[int, Source]) -> Iterable[str]:
        """What a loop on these pipelines would warn of at its start."""
        return advice.about_settings(
            pipelines, _setup.by_name(self.rules), self._limits_by_line(), self.decoders
        )

    def _check_pulses(self, output: Output) -> None:
        _setup.check_pulses(_setup.by_name(self.rules), output)

    def _limits_by_line(self) -> dict[int, LineLimits]:
        return {rule.channel: self.limits for rule in self.rules} | dict(self.line_limits)


_RULES: dict[str, type[Rule]] = {rule.kind: rule for rule in (OnSpike, Coincidence, Ensemble, Clamp)}
_KEYS = {
    "[pipeline]": keys_of(PipelineSettings),
    "[output]": keys_of(OutputSettings),
    "[safety]": [*keys_of(_Safety), *keys_of(LineLimits)],
    "[[rule]]": ["kind", *keys_of(Rule)],
    **{f'a [[rule]] of kind "{kind}"': keys_of(rule) for kind, rule in _RULES.items()},
    "a rule's pulse = { ... }": keys_of(Pulse),
    "[[plane]]": ["number", *keys_of(PipelineSettings)],
    "[[line]]": ["channel", *keys_of(LineLimits)],
    "[[decoder]]": ["file", "plane"],
    "[lsl]": ["name"],
    "the top of the file": [
        "version", "parallel", "pipeline", "plane", "output", "safety", "line", "rule", "decoder", "lsl",
    ],
}  # fmt: skip


def load_experiment(path: str | os.PathLike[str]) -> Experiment:
    """Read and check an experiment file. A mistake in it raises ValueError, with its place."""
    document, folder = _toml.read(Path(path)), Path(path).absolute().parent
    with inside(path):
        if not document:
            raise ValueError("it is empty")
        if (version := whole("version", document.get("version", 1), minimum=1)) > VERSION:
            raise ValueError(f"it has version {version}; update oasis_rt, which reads up to {VERSION}")
        _check_keys(document, "the top of the file")
        safety, limits = _safety(document)
        experiment = Experiment(
            planes=_planes(document, folder),
            output=_output(document),
            rules=tuple(_rule(place, table) for place, table in _toml.tables(document, "rule")),
            limits=limits,
            line_limits=_line_limits(document, limits),
            decoders=tuple(_decoder(*each, folder) for each in _toml.tables(document, "decoder")),
            lsl_name=_lsl_name(document),
            parallel=flag("parallel", document.get("parallel", False)),
            **vars(safety),
        )
        _setup.check_decoders(experiment.decoders, experiment.planes)
        _setup.check_rules(_setup.by_name(experiment.rules), experiment.planes, experiment.decoders)
    return experiment


def _check_keys(table: Table, name: str) -> Table:
    _toml.check_keys(table, _KEYS[name], _KEYS)
    return table


def _planes(document: Table, folder: Path) -> dict[int, PipelineSettings]:
    def settings(base: PipelineSettings, table: Table) -> PipelineSettings:
        if "cells" in table:
            table["cells"] = _toml.path(folder, "cells", table["cells"])
        return base.overlaid(**_toml.check_fields(PipelineSettings, table))

    with inside("[pipeline]"):
        shared = settings(PipelineSettings(), _check_keys(_toml.table(document, "pipeline"), "[pipeline]"))
    planes: dict[int, PipelineSettings] = {}
    for place, table in _toml.tables(document, "plane"):
        with inside(place):
            number = _new_number(_check_keys(table, "[[plane]]"), "number", planes)
            planes[number] = settings(shared, table)
    if len(planes) > 1 and shared.cells is not None:
        raise ValueError("each plane has its own cells: move cells from [pipeline] to a [[plane]]")
    return planes or {0: shared}


def _new_number(table: Table, key: str, taken: Mapping[int, object]) -> int:
    if (number := whole(key, _toml.take(table, key))) in taken:
        raise ValueError(f"{key} = {number} is given twice")
    return number


def _output(document: Table) -> OutputSettings:
    with inside("[output]"):
        table = _check_keys(_toml.table(document, "output"), "[output]")
        return OutputSettings(**_toml.check_fields(OutputSettings, table))


def _safety(document: Table) -> tuple[_Safety, LineLimits]:
    with inside("[safety]"):
        table = _check_keys(_toml.table(document, "safety"), "[safety]")
        limits = {key: table.pop(key) for key in keys_of(LineLimits) if key in table}
        return _Safety(**_toml.check_fields(_Safety, table)), LineLimits(**limits)


def _line_limits(document: Table, shared: LineLimits) -> dict[int, LineLimits]:
    limits: dict[int, LineLimits] = {}
    for place, table in _toml.tables(document, "line"):
        with inside(place):
            channel = _new_number(_check_keys(table, "[[line]]"), "channel", limits)
            limits[channel] = dataclasses.replace(shared, **table)
    return limits


def _rule(place: str, table: Table) -> Rule:
    with inside(place):
        if "kind" not in table:
            _toml.check_keys(table, ["kind", *(key for rule in _RULES.values() for key in keys_of(rule))], {})
            raise ValueError(f"kind is missing: choose from {', '.join(_RULES)}")
        if (kind := str(table.pop("kind"))) == "custom":
            raise ValueError("a custom rule is code, which a file may not hold: use ClosedLoop from Python")
        if kind not in _RULES:
            raise ValueError(f"unknown kind {kind!r}: {_toml.suggest(kind, _RULES)}")
        _check_keys(table, f'a [[rule]] of kind "{kind}"')
        pulse = _check_keys(_toml.table(table, "pulse"), "a rule's pulse = { ... }")
        table["pulse"] = Pulse(**_toml.check_fields(Pulse, pulse))
        return _RULES[kind](**_toml.check_fields(_RULES[kind], table))


def _decoder(place: str, table: Table, folder: Path) -> Decoder:
    with inside(place):
        file = _toml.take(_check_keys(table, "[[decoder]]"), "file")
        return dataclasses.replace(Decoder.load(_toml.path(folder, "file", file)), **table)


def _lsl_name(document: Table) -> str | None:
    if "lsl" not in document:
        return None
    with inside("[lsl]"):
        name = _check_keys(_toml.table(document, "lsl"), "[lsl]").get("name", "oasis-rt")
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a text in quotes, not {name!r}")
        if not document.get("decoder"):
            raise ValueError("the stream carries the outputs of decoders, and there is no [[decoder]]")
        return name
