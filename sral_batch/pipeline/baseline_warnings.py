"""Warn where a baseline is spelt as a calibration is, and the collection's products are not the calibration's."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from sral_batch import shell
from sral_batch.archive.names import ProductName
from sral_batch.audit.declared import calibrations_of_collection
from sral_batch.config import spelling
from sral_batch.config.model import Config, Processing
from sral_batch.physics.calibration import Calibrations
from sral_batch.wording import counted, listed

Declared = Callable[[ProductName], str | None]
"""Gives the calibration that a product's header declares, or None if that cannot be known."""


def baseline_warnings(
    config: Config, known: Sequence[ProductName], calibrations: Calibrations, declared: Declared
) -> Iterator[str]:
    """Warn of each such baseline in the selection, the reference and the candidate, among the `known` products.

    `declared` is asked only where no name shows a difference, and of at most two products of a satellite's collection.
    """
    sides = (("reference", config.reference, config.candidate), ("candidate", config.candidate, config.reference))
    roles: list[tuple[str, Processing | None, Processing | None]] = [("selection", config, None), *sides]
    for role, wanted, opposite in roles:
        if wanted is None or not (spelt := [word for word in wanted.typed_baseline if word in calibrations.by_name]):
            continue
        rest = wanted.model_copy(update={"baseline": []})
        if isinstance(rest, Config):
            names = list(filter(rest.selects, known))
        else:  # What the opposite side admits cannot have been meant.
            names = [name for name in filter(config.selects, known) if rest.admits(name)]
            names = [name for name in names if not (opposite and opposite.admits(name))]
        for word in spelt:
            if difference := _difference(word, wanted, names, calibrations, declared):
                collection = spelling.collection(word)
                yield (
                    f"In the {role}, baseline {word} means the collection {collection}, not the calibration {word}."
                    f" {difference} If you mean the collection, write {collection}."
                )


def _difference(
    calibration: str, wanted: Processing, names: Iterable[ProductName], calibrations: Calibrations, declared: Declared
) -> str:
    """Say how the products that `wanted` admits differ from those of a calibration. Empty if they do not."""
    by_collection: dict[str, list[ProductName]] = defaultdict(list)
    for name in names:
        if name.collection:
            by_collection[name.collection].append(name)
    carried = {
        each: calibrations.carried_by(each) or calibrations_of_collection(each, calibrations)
        for each in sorted(by_collection)
    }
    own = spelling.collection(calibration)
    left_out = [each for each in carried if each not in wanted.baseline and calibration in carried[each]]
    whole = [each for each in left_out if len(carried[each]) == 1]
    partly = [each for each in left_out if each not in whole]
    if not whole:
        partly = [each for each in partly if {calibration, None} & set(map(declared, _ends(by_collection[each])))]
    sentences = []
    if whole:
        n_all = sum(len(by_collection[each]) for each in carried if carried[each] == {calibration})
        n_taken = n_all - sum(len(by_collection[each]) for each in whole)
        chosen = sorted({*wanted.baseline, *whole})
        how = shell.options({"baseline": chosen}) if isinstance(wanted, Config) else f"baseline: [{', '.join(chosen)}]"
        sentences.append(
            f"That takes {n_taken:,} of the {counted(n_all)} that carry it, by their names: for those of"
            f" {listed(whole)} too, use {how} instead."
        )
    if partly:
        sentences.append(f"Products of {listed(partly)}, which are left out, may carry that calibration too.")
    if own in carried and (others := sorted(each for each in carried[own] if each and each != calibration)):
        sentences.append(f"Products of {own} may carry {' or '.join(others)}.")
    return " ".join(sentences)


def _ends(names: list[ProductName]) -> Iterator[ProductName]:
    """Each satellite's first and last product to be made. A change of processor shows in one of them."""
    for satellite in sorted({name.satellite for name in names}):
        in_order = sorted((name for name in names if name.satellite == satellite), key=lambda name: name.created)
        yield from dict.fromkeys((in_order[0], in_order[-1]))
