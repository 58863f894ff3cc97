"""``roughpricer info``: list the backends that this machine can run."""

from roughpricer.benchmarking import machine
from roughpricer.cli.output import OutputOptions, Report, columns_of
from roughpricer.tables.writing import Export


def command(*, output: OutputOptions) -> None:
    """List each backend with its device and versions, or why it is unavailable."""
    output.check()
    rows = machine.backends()
    chosen = next(row["backend"] for row in rows if row["available"])
    text = f"{machine.described(rows)}\nauto   uses {chosen}"
    output.emit(Report(text, Export(columns_of(rows), {"host": machine.host(), "auto": chosen})))
