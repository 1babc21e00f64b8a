"""The size of a message: 8 bytes a number, UTF-8 for text, and nothing for framing."""

from dataclasses import is_dataclass
from typing import Any

import numpy as np


def payload_bytes(message: Any) -> int:
    if message is None:
        return 0
    if isinstance(message, np.ndarray) and message.dtype.kind not in "OUST":
        return message.nbytes
    if isinstance(message, str):
        return len(message.encode())
    if isinstance(message, tuple | list | frozenset | set | np.ndarray):
        return sum(map(payload_bytes, message))
    if isinstance(message, dict):
        return sum(map(payload_bytes, message.items()))
    if is_dataclass(message):
        return sum(map(payload_bytes, vars(message).values()))
    return 8
