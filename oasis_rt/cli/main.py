"""The entry point: finds a subcommand, and turns bad input into a message without a traceback."""

import functools
import importlib
import io
import sys
import warnings
from typing import Any

import click

# Each is the attribute `command` of the module of that name, imported only when it is needed.
COMMANDS = (
    "demo",
    "run",
    "serve",
    "matlab-path",
    "ttl-test",
    "report",
    "export",
    "survey",
    "deconvolve",
    "dendrite",
)


class _Commands(click.Group):
    def main(self, *args: Any, **settings: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
                stream.reconfigure(errors="backslashreplace")  # a path may not fit the output's encoding
        # Patterns are left to the readers, as on other systems, and no other text is taken for one.
        return super().main(*args, windows_expand_args=False, **settings)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"oasis_rt.cli.{cmd_name.replace('-', '_')}").command

    def invoke(self, ctx: click.Context) -> Any:
        say_once = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say_once(str(message))
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise  # click ends quietly on it
            except (ValueError, OSError, ImportError, MemoryError) as error:
                raise click.ClickException(str(error) or type(error).__name__) from error


@click.group(cls=_Commands)
@click.version_option(package_name="oasis-rt")
def main() -> None:
    """Find cells, infer spikes and send TTL triggers, frame by frame."""
