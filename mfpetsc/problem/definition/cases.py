"""The built-in cases."""

from pathlib import Path


def cases() -> dict[str, Path]:
    """Their files by name. They lie inside an installed package, and beside a checked-out one."""
    package = Path(__file__).parents[2]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
