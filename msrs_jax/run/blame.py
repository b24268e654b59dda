"""Saying which of a sweep's combinations a mistake is in."""

import contextlib
from collections.abc import Iterator

from msrs_jax.errors import UserError


@contextlib.contextmanager
def blaming(label: str) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        if not label:
            raise
        raise UserError(f"With {label}: {error}") from None
