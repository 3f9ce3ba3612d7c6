"""Whether a stored state may be resumed."""

from mfpetsc.errors import InputError, shorten
from mfpetsc.results.archive import Archive


def ensure_same_problem(archive: Archive, fingerprint: dict[str, str]) -> None:
    stored = archive.notes.fingerprint
    if differing := [key for key in sorted({*stored, *fingerprint}) if stored.get(key) != fingerprint.get(key)]:
        then, now = (shorten(keys.get(differing[0], "not given"), 40) for keys in (stored, fingerprint))
        raise InputError(
            f"{archive.path} belongs to a different problem: {differing[0]} is {then} there and {now} here. "
            "Give the same problem and --set options, choose another --out, or start again with --force"
        )
