"""`oasis-rt report`: a record as a web page."""

from pathlib import Path

import click

from oasis_rt.cli._options import dark_level_option
from oasis_rt.files.record import open_record
from oasis_rt.view.report import write_report


@click.command()
@click.argument("record", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--out", "-o", type=click.Path(path_type=Path), help="The page.  [default: RECORD, ending in .html]"
)
@dark_level_option
@click.option("--overwrite", is_flag=True, help="Replace the page if it exists.")
def command(record: Path, out: Path | None, dark_level: float | None, overwrite: bool) -> None:
    """Write the record of a run or a survey as one HTML page.

    The page needs no other file and no internet. A record that is still being written gives a report of
    the run so far.
    """
    try:
        click.echo(write_report(open_record(record, dark_level=dark_level), out, overwrite=overwrite))
    except FileExistsError as error:
        raise FileExistsError(f"{error} (--out, --overwrite)") from error
