"""Join the observed sites that a Python loop made into the one variable that ``az.loo`` needs."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import takewhile
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pyro_hams.export.sites import full_shape, is_factor, plate_names
from pyro_hams.model.sites import Site, iter_sample_sites

_NUMBER = re.compile(r"\d+")
_PUNCTUATION = " _-.,:/[](){}"


class SiteLoop(NamedTuple):
    """These observed sites come from the iterations of one loop, and are joined under ``name``."""

    name: str
    sites: list[str]
    # This names the plate along each dimension of the joined variable. It is empty if the sites
    # differ in shape.
    plates: list[str | None]

    def join(self, arrays: Mapping[str, np.ndarray], lead: int) -> np.ndarray | None:
        """Stack the sites' arrays after the first ``lead`` dimensions.

        Return None if one is missing. Sites of different shapes are flattened and concatenated.
        """
        if not all(name in arrays for name in self.sites):
            return None
        parts = [arrays[name] for name in self.sites]
        if self.plates:
            return np.stack(parts, lead)
        return np.concatenate([part.reshape(*part.shape[:lead], -1) for part in parts], lead)


def find_loops(trace: Any, names: Collection[str]) -> list[SiteLoop]:
    """Group the named observed sites and factors of a trace by the loop that made them.

    Sites go together if their names differ only in numbers. Those without a number are matched by
    their order within an iteration of a sequential plate. Outside such a plate only sites with a
    single observation are joined, since vectors named ``y1`` and ``y2`` may be two different
    outcomes.
    """
    sites = [site for site in iter_sample_sites(trace) if site["name"] in names]
    keys = dict(_assign_families(sorted(sites, key=is_factor)))
    families, loops, taken = defaultdict(list), [], set(trace.nodes)
    for site in (site for site in sites if site["name"] in keys):
        families[keys[site["name"]]].append(site)
    for family in (family for family in families.values() if len(family) > 1):
        observed = [site for site in family if not is_factor(site)] or family
        name = find_common_stem(site["name"] for site in observed) or "observed"
        while name in taken:
            name += "_all"
        taken.add(name)
        loops.append(SiteLoop(name, [site["name"] for site in family], _find_joined_plates(family)))
    return loops


def _assign_families(sites: Iterable[Site]) -> Iterator[tuple[str, tuple]]:
    """Yield the name of each site that a loop made, with a key that its family shares.

    A factor joins an earlier family of its sequential plates, since it stands for a censored row.
    """
    counts, first_keys = Counter[tuple](), dict[tuple, tuple]()
    for site in sites:
        frames, name = _get_sequential_frames(site), site["name"]
        plates = tuple(_NUMBER.sub("0", frame.name) for frame in frames)
        is_single = full_shape(site).numel() == prod(site["fn"].event_shape)
        if is_factor(site) and frames and plates in first_keys:
            key = first_keys[plates]
        elif _NUMBER.search(name) and (frames or is_single):
            key = plates, _NUMBER.sub("0", name)
        elif frames:
            counts[iteration := tuple((frame.name, frame.counter) for frame in frames)] += 1
            key = plates, str(counts[iteration])
        else:
            continue
        first_keys.setdefault(plates, key)
        yield name, key


def find_common_stem(names: Iterable[str]) -> str:
    """Return the prefix that the names share once their numbers are removed."""
    columns = zip(*(_NUMBER.sub("", name) for name in names), strict=False)
    shared = takewhile(lambda letters: len(set(letters)) == 1, columns)
    return "".join(letters[0] for letters in shared).strip(_PUNCTUATION)


def _get_sequential_frames(site: Site) -> list[Any]:
    return [frame for frame in site["cond_indep_stack"] if not frame.vectorized]


def _find_joined_plates(sites: list[Site]) -> list[str | None]:
    """Return the plate along each dimension of the stacked sites, or [] if their shapes differ."""
    shapes = {(full_shape(site), len(site["fn"].event_shape)) for site in sites}
    if len(shapes) > 1 or is_factor(sites[0]):
        return []
    frames = _get_sequential_frames(sites[0])
    is_whole = len(frames) == 1 and frames[0].size == len(sites)
    inner = zip(*map(plate_names, sites), strict=True)
    return [
        frames[0].name if is_whole else None,
        *(names[0] if len(set(names)) == 1 else None for names in inner),
    ]
