"""Where a command leaves its results, and how it tells of them."""

import dataclasses
import itertools
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from oasis_rt.cli._options import DEFAULT_FOLDER
from oasis_rt.files.output import check_free
from oasis_rt.loop.reporting.summary import Summary, Timing

_SUFFIXES = ".db", ".html", ".png"


@dataclass(frozen=True, slots=True)
class Results:
    """Files that differ only in their suffix. Nothing is created until one of them is written."""

    record: Path
    overwrite: bool

    @classmethod
    def choose(cls, name: str, folder: Path | None, *, overwrite: bool, numbered: bool = False) -> "Results":
        """Earlier results stay unless `overwrite` is set.

        In the default folder, or if `numbered`, the new ones get a number. Otherwise that is an error.
        """
        for count in itertools.count(1):
            record = (folder or DEFAULT_FOLDER) / (f"{name}.db" if count == 1 else f"{name}-{count}.db")
            taken = [path for path in map(record.with_suffix, _SUFFIXES) if os.path.lexists(path)]
            if overwrite or not taken:
                break
            if folder is not None and not numbered:
                raise FileExistsError(f"{taken[0]} already exists: give another --out, or --overwrite")
        check_free(record, overwrite=overwrite)
        return cls(record, overwrite)

    @property
    def report(self) -> Path:
        return self.record.with_suffix(".html")

    @property
    def picture(self) -> Path:
        return self.record.with_suffix(".png")

    def write_report(self) -> Path | None:
        """A report that cannot be written, as on a full disk, must not cost the summary too."""
        from oasis_rt.view.report import write_report

        try:
            return write_report(self.record, self.report, overwrite=self.overwrite)
        except (OSError, ValueError) as error:
            click.echo(f"Warning: the report could not be written: {error}", err=True)
            return None


def echo_json(facts: Mapping[str, Any]) -> None:
    """Print one object on one line. Paths become text, and NaN becomes null."""
    plain = json.loads(json.dumps(facts, default=os.fspath), parse_constant=lambda _: None)
    click.echo(json.dumps(plain))


def echo_rows(rows: Mapping[str, object]) -> None:
    """Print named values in two columns, without those that are None."""
    for name, value in rows.items():
        if value is not None:
            click.echo(f"{name:<10}{value}")


def summary_facts(summary: Summary) -> dict[str, Any]:
    def total(outcome: str) -> int:
        return sum(
            count for rule in summary.rules for name, count in rule.outcomes.items() if name == outcome
        )

    return {
        "triggers": total("sent") + total("dry run"),
        "sent": total("sent"),
        "handling": summary.handling,
        "refused": summary.refused,
        "never_arrived": summary.never_arrived,
        "out_of_order": summary.out_of_order,
        "unrecorded": summary.unrecorded,
        "record_complete": summary.record_complete,
        "measured_pulses": summary.measured_pulses,
        "worst_overrun": summary.worst_overrun,
        "latency": dataclasses.asdict(summary.latency),
        "duration": dataclasses.asdict(summary.duration),
        "rules": [dataclasses.asdict(rule) for rule in summary.rules],
    }


def frames_in_words(summary: Summary) -> str:
    others = [f"{count} {handling}" for handling, count in summary.handling.items() if handling != "ok"]
    others += [f"{count} {status}" for status, count in summary.refused.items()]
    others += [f"{summary.never_arrived} more never arrived"] if summary.never_arrived else []
    others += [f"{summary.out_of_order} more came out of order"] if summary.out_of_order else []
    return f"{summary.frames} ({', '.join(others)})" if others else str(summary.frames)


def loss_in_words(summary: Summary) -> str | None:
    if summary.unrecorded:
        return f"incomplete: it lacks {summary.unrecorded} of {summary.frames} frames"
    return None if summary.record_complete else "incomplete: it lacks some notices or the final cells"


def timing_in_words(timing: Timing) -> str | None:
    if not timing.worst >= 0:  # NaN, as no frame was analysed
        return None
    figures = {"median": timing.median, "95%": timing.p95, "99%": timing.p99, "worst": timing.worst}
    return ", ".join(f"{name} {1000 * seconds:.2f} ms" for name, seconds in figures.items())


def rule_table(summary: Summary, *, dry_run: bool) -> str:
    """How often each rule fired, or would have."""
    passed = "dry run" if dry_run else "sent"
    rows = [("Rule", "Line", "Would fire" if dry_run else "Sent", "Per minute", "Withheld")]
    for rule in summary.rules:
        counts: dict[str, int] = dict(rule.outcomes.items())
        fired = counts.pop(passed, 0)
        withheld = ", ".join(f"{count} {outcome}" for outcome, count in counts.items()) or "none"
        rows.append((rule.name, str(rule.channel), str(fired), f"{rule.per_minute:.1f}", withheld))
    return "\n".join(_aligned(rows, "<>>><"))


def _aligned(rows: Sequence[Sequence[str]], sides: str) -> Iterable[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{text:{side}{width}}" for text, side, width in zip(row, sides, widths, strict=True))
        yield "  ".join(cells).rstrip()
