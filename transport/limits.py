"""The limit on open files, which many systems set to 1,024: too few for a large ring."""

import contextlib
import sys

# In falling order, since macOS refuses a high limit although it reports no hard one.
_WANTED = (65_536, 8_192)


def allow_many_files() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        for wanted in _WANTED:
            allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, allowed), hard))
                break
