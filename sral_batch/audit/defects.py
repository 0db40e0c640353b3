"""The rows of the table defects: what is broken in a product that was audited, and where its copies disagree."""

from collections.abc import Iterator, Sequence

from sral_batch.archive.sources import Source, printable
from sral_batch.audit.copies import CopyChoice
from sral_batch.extracts.model import Disagreement
from sral_batch.reading.cf import to_datetime
from sral_batch.tables.codes import Fault
from sral_batch.tables.rows.checks import DefectRow
from sral_batch.tables.schemas import TableRow
from sral_batch.wording import counted


def defect_rows(choice: CopyChoice, sources: Sequence[Source]) -> Iterator[TableRow]:
    """A readable product's rows of the table defects. `sources` are the files of all its copies, in order."""
    extract = choice.reading.extract
    assert extract is not None
    product = extract.name.product
    for reason, message in (*choice.reading.passed_over, *extract.defects):
        yield "defects", DefectRow(product=product, reason=reason.value, message=printable(message))
    counting = printable(sources[choice.position].path)
    if extract.disagreement:
        yield "defects", _disagreeing(product, f"two copies within {counting}", extract.disagreement)
    for position, disagreement in choice.disagreements:
        yield "defects", _disagreeing(product, f"{counting} and {printable(sources[position].path)}", disagreement)


def _disagreeing(product: str, copies: str, found: Disagreement) -> DefectRow:
    """The row for two copies, which are named by the text `copies`."""
    variable = found.variable.removesuffix("_db")
    size = "" if found.size_db is None else f" by {found.size_db:+.3f} dB"
    records = counted(found.n_records, f"{(found.mode or '').upper()} record".strip())
    start, stop = map(to_datetime, found.interval_s) if found.interval_s else (None, None)
    return DefectRow(
        product=product,
        reason=Fault.COPIES_DISAGREE.value,
        message=f"{copies} differ in {variable}{size}, in {records}",
        mode=found.mode,
        size_db=found.size_db,
        n_records=found.n_records,
        start=start,
        stop=stop,
    )
