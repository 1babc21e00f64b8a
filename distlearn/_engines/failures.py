"""What a site may say of its own failure, and one error for all the sites that failed."""

import traceback
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

from distlearn._engines.dask.mailbox import Stopped, Unreachable
from distlearn._engines.dask.packing import Unreadable
from distlearn._utils.checks import InputError, list_names

# The messages of these quote no rows, though their causes may.
SHAREABLE = {InputError: ValueError, Unreachable: ConnectionError, Unreadable: RuntimeError}


class Failure(NamedTuple):
    """An exception as a value. Raised, it would carry its chain of causes off the site."""

    kind: type[Exception]
    message: str


STOPPED = Failure(RuntimeError, "It was stopped.")


def describe(error: BaseException) -> Failure:
    """At a site. All else about the error goes to that worker's standard error."""
    if isinstance(error, Stopped):
        return STOPPED
    kind = next((kind for own, kind in SHAREABLE.items() if isinstance(error, own)), None)
    if kind is None or error.__cause__:
        # This is not logged, because `Client.forward_logging` would send it to the client.
        with suppress(Exception):  # the stream may be closed
            traceback.print_exception(error)
    if kind is not None:
        return Failure(kind, str(error))
    if module := _missing_import(error):
        return Failure(RuntimeError, f"It lacks the module {module!r}. Install it there.")
    return Failure(
        RuntimeError,
        f"Its code raised {type(error).__name__}. The message could quote rows, so it stays "
        "there: see that worker's standard error.",
    )


def _missing_import(error: BaseException) -> str | None:
    """The module's name, but only if the code spells it out, so that it is not from a row."""
    if not isinstance(error, ModuleNotFoundError):
        return None
    frames = traceback.walk_tb(error.__traceback__)
    names = (name for frame, _ in frames for name in frame.f_code.co_names)
    return error.name if any(f"{name}.".startswith(f"{error.name}.") for name in names) else None


def combine(failures: dict[Hashable, Failure], remark: str = "") -> Exception:
    """At the client: a line for each cause. Sites that were only stopped are not blamed."""
    sites = defaultdict[Failure, list[str]](list)
    for name, failure in failures.items():
        sites[failure].append(f"site {list_names([name])}")
    causes = [failure for failure in sites if failure != STOPPED] or [STOPPED]
    lines = []
    for cause in causes:
        first, *others = sites[cause]
        also = f" The same holds at {', '.join(others)}." if others else ""
        lines.append(f"At {first}: {cause.message}{also}")
    return causes[0].kind("\n".join([*lines, remark]).rstrip())
