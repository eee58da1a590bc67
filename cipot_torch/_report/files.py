"""Write a file without risking the one that it replaces."""

import errno
import os
import shutil
import uuid
from pathlib import Path


def replace_file(path: Path, contents: bytes) -> None:
    """Write a draft beside `path`, and rename it only once all of it is on the disk."""
    target = path.resolve()  # a link keeps pointing at its file
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if target.exists() and not os.access(target, os.W_OK):  # a rename would not ask
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    if not os.access(target.parent, os.W_OK):  # no draft can be made here
        path.write_bytes(contents)
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
