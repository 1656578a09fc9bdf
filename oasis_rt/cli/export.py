"""`oasis-rt export`: write a record in another program's format."""

from pathlib import Path

import click

from oasis_rt.cli._options import dark_level_option
from oasis_rt.files.export import FORMATS, export_record
from oasis_rt.files.record import open_record


@click.command()
@click.argument("record", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path), required=False)
@click.option(
    "--format", "form", type=click.Choice(list(FORMATS)), help="In place of OUTPUT: write beside RECORD."
)
@click.option("--plane", type=int, help="The plane to export, if the record has several.")
@dark_level_option
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@click.option("--subject-id", help="For NWB: the animal's name.")
@click.option("--species", help='For NWB: in Latin, such as "Mus musculus".')
@click.option("--sex", type=click.Choice(["M", "F", "U", "O"]), help="For NWB.")
@click.option("--age", help="For NWB: an ISO 8601 duration, such as P90D.")
@click.option("--indicator", help="For NWB: such as GCaMP8m.")
@click.option("--location", help="For NWB: the brain area.")
def command(
    record: Path,
    output: Path | None,
    form: str | None,
    plane: int | None,
    dark_level: float | None,
    overwrite: bool,
    **metadata: str | None,
) -> None:
    """Export a record to NWB, NPZ, MAT, CSV or ImageJ ROIs.

    The ending of OUTPUT chooses the format: .nwb, .npz, .mat, .csv, or .zip for ImageJ.
    """
    if output is None:
        if form is None:
            raise click.UsageError("Give OUTPUT, such as run.nwb, or --format.")
        output = record.with_name(record.stem + ("" if plane is None else f"_plane{plane}") + FORMATS[form])
    elif form is not None and output.suffix.lower() != FORMATS[form]:
        raise click.UsageError(f"The name of a file in the format {form} must end in {FORMATS[form]}.")
    given = {name: value for name, value in metadata.items() if value is not None}
    opened = open_record(record, plane=plane, dark_level=dark_level)
    for path in export_record(opened, output, metadata=given, overwrite=overwrite):
        click.echo(f"Wrote {path}")
    if opened.has_resting_light and opened.dff_missing:
        click.echo(f"Warning: dF/F is empty, because {opened.dff_missing}.", err=True)
