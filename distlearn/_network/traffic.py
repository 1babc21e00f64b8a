"""The one place where rounds and bytes are counted, and where `max_rounds` is held."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct, structs

from distlearn._network.messages import Message

COLLECTIONS = tuple, frozenset


@dataclass
class Traffic:
    rounds: int = 0  # the same at every agent of a synchronous network
    bytes: int = 0  # sent by the agents in this process, whether or not they arrived

    def count(self, n_bytes: int, n_links: int) -> None:
        self.bytes += n_bytes * n_links

    def would_pass(self, max_rounds: int | None, more_rounds: int = 1) -> bool:
        return max_rounds is not None and self.rounds + more_rounds > max_rounds


def payload_bytes(content: object) -> int:
    """8 bytes a number, UTF-8 for text, and nothing for framing or the step's number."""
    if content is None:
        return 0
    if isinstance(content, np.ndarray):
        return 8 * content.size
    if isinstance(content, COLLECTIONS):
        return sum(map(payload_bytes, content))
    if isinstance(content, Struct):
        return payload_bytes(structs.astuple(content)[isinstance(content, Message) :])
    if isinstance(content, str):
        return len(content.encode())
    return len(content) if isinstance(content, bytes) else 8
