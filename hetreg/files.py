"""The name of a user's file, and writing one whole or not at all."""

from __future__ import annotations

import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path

from hetreg.checks import short_repr
from hetreg.errors import HetregError

# The draft of a file that exists is its owner's alone, until it is given that file's permissions.
_PRIVATE_MODE = 0o600
_USUAL_MODE = 0o666  # less the umask


def as_path(path: str | os.PathLike[str], example: str) -> Path:
    """The user's argument, with any ``~`` as their home folder. `example` is for the message."""
    if not isinstance(path, (str, os.PathLike)):
        raise HetregError(
            f"path must be a file's name, such as {example!r}; got {short_repr(path)}."
        )
    return Path(os.path.expanduser(os.fsdecode(path)))


def write_whole(target: Path, content: bytes) -> None:
    """Write a draft beside the file and move it over, so that a failure leaves what was there."""
    draft = None
    try:
        real = Path(os.path.realpath(target))  # a link keeps pointing at its file
        if real.exists() and not os.access(real, os.W_OK):
            raise PermissionError(0, "it is read-only")

        draft = real.with_name(f".{secrets.token_hex(8)}.part")
        draft.touch(_PRIVATE_MODE if real.exists() else _USUAL_MODE, exist_ok=False)
        draft.write_bytes(content)
        with suppress(FileNotFoundError):
            _copy_permissions(real, draft)
        draft.replace(real)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise HetregError(
            f"Cannot write {short_repr(str(target))}: {reason}. "
            "Check that its folder exists and has room, and that no program has the file open."
        ) from None
    finally:
        if draft is not None:
            with suppress(OSError):
                draft.unlink()


def _copy_permissions(original: Path, draft: Path) -> None:
    """Give the draft the mode of the original, and the group to which that mode grants rights."""
    status = original.stat()
    mode = stat.S_IMODE(status.st_mode)

    if sys.platform != "win32" and draft.stat().st_gid != status.st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except OSError:  # the user is not in that group, and their own must not gain its rights
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)
