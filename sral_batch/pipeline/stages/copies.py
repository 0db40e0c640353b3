"""Audit one product of a job, from whichever of its copies counts."""

from collections.abc import Mapping
from dataclasses import dataclass

from sral_batch.archive.sources import printable
from sral_batch.audit import copies
from sral_batch.audit.product import ProductAudit, summarise, unreadable
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import Unfetched
from sral_batch.extracts.supply import Obtained, Supply
from sral_batch.pipeline.manifests import Item
from sral_batch.tables.rows.products import CopyRow, ProblemRow
from sral_batch.tables.verdicts import Verdict


@dataclass
class Done:
    audit: ProductAudit
    copies: list[CopyRow]
    n_valid: int
    n_unreadable: int
    """Of its copies."""
    problems: list[ProblemRow]


def audit_item(supply: Supply, item: Item, settings: AuditSettings, unfetched: Mapping[str, str]) -> Done:
    """`unfetched` has the cause for each remote file that could not be had."""
    obtained, lacking = list[Obtained](), {}
    for tier in item.tiers:
        for copy in tier:
            try:
                obtained.append(supply.obtain(item.name, copy, item.present, item.known))
            except Unfetched as error:
                lacking[copy.source] = unfetched.get(copy.source.file, str(error))
        if any(each.reading.extract for each in obtained):
            break
    candidates = [
        copies.Candidate(
            reading.extract, place.checksum if place else source.file, reading.refusal(settings.verify_md5)
        )
        for source, reading, place in obtained
    ]
    choice = copies.choose(candidates, settings)
    n_unreadable = sum(bool(candidate.refusal) for candidate in candidates)
    if lacking and choice.judgements is None:  # What could not be fetched may be sound.
        counting, cause = next(iter(lacking.items()))
        audit = unreadable(item.name, counting, "; another copy: ".join([cause, *choice.messages]))
        audit.modes[0].row["verdict"] = Verdict.UNFETCHED
        n_valid, lacking = 0, {}
    else:
        counting, reading, _ = obtained[choice.position]
        if choice.judgements is None or reading.extract is None:
            audit, n_valid = unreadable(item.name, counting, choice.failure), 0
        else:
            audit = summarise(counting, reading, choice.judgements, settings)
            n_valid = copies.n_valid(reading.extract, choice.judgements)

    places = {each.source: each.place for each in obtained}
    messages = dict(zip(places, choice.messages, strict=True)) if choice.judgements else {}
    rows = [
        CopyRow(
            product=item.name.product,
            file=printable(source.file),
            counts=source == counting,
            message=printable(messages.get(source, "")),
            pack=(place := places.get(source)) and place.pack,
            number=place.number if place else None,
            checksum=place and place.checksum,
        )
        for source, _ in item.copies
    ]
    problems = [
        ProblemRow(stage="fetch", path=printable(source.path), message=f"this copy could not be fetched: {cause}")
        for source, cause in lacking.items()
    ]
    problems += [_strays(each) for each in obtained if each.reading.strays and item.present]
    return Done(audit, rows, n_valid, n_unreadable, problems)


def _strays(obtained: Obtained) -> ProblemRow:
    first, *others = obtained.reading.strays
    more = f" and {len(others):,} more" if others else ""
    message = f"it bears one product's name, but also holds {first}{more}: unpack it, or give it a name of no product"
    return ProblemRow(stage="discovery", path=printable(obtained.source.file), message=message)
