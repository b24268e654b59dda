"""Messages between hosts that work at their own pace, through JAX's coordinator and not their devices."""

import itertools
import json
import math
import time
from collections.abc import Callable
from typing import Any

import jax
from jax._src import distributed  # its key-value store has no public name

from msrs_jax.errors import UserError, describe_os_error

_LONGEST_PAUSE = 0.25  # seconds between two looks for a message
_conversations = itertools.count()


class Hosts:
    """All hosts make one at the same point. A lone process talks to itself."""

    def __init__(self) -> None:
        self.count, self.index = jax.process_count(), jax.process_index()
        self._prefix, self._rounds = f"msrs/{next(_conversations)}", itertools.count()
        self._client: Any = distributed.global_state.client

    def post(self, name: str, message: bytes) -> None:
        self._client.key_value_set_bytes(f"{self._prefix}/{name}", message, allow_overwrite=True)

    def look(self, name: str) -> bytes | None:
        try:
            return bytes(self._client.key_value_try_get_bytes(f"{self._prefix}/{name}"))
        except jax.errors.JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            return None

    def take(self, name: str) -> bytes:
        """A message that has been posted, and that no other host needs."""
        message = self.look(name)
        assert message is not None
        self._client.key_value_delete(f"{self._prefix}/{name}")
        return message

    def gather(
        self, value: Any, meanwhile: Callable[[], object] = lambda: None, patience: float = math.inf
    ) -> list[Any]:
        """Each host's JSON `value`, once all have given theirs. Unlike a collective, it may wait hours."""
        if self.count == 1:
            return [value]
        number, values, began = next(self._rounds), [], time.monotonic()
        self.post(f"{number}/{self.index}", json.dumps(value).encode())
        for host in range(self.count):
            while (message := self.look(f"{number}/{host}")) is None:
                if (waited := time.monotonic() - began) > patience:
                    raise TimeoutError(f"host {host} does not answer")
                meanwhile()
                time.sleep(min(0.002 + waited / 10, _LONGEST_PAUSE))
            values.append(json.loads(message))
        return values

    def each(self, action: Callable[[], Any]) -> list[Any]:
        """Each host's result of `action`. If one meets a problem that the user can mend, all raise it."""
        if self.count == 1:
            return [action()]
        try:
            outcome = {"result": action()}
        except (UserError, OSError) as error:
            outcome = {"error": describe_os_error(error) if isinstance(error, OSError) else str(error)}
        outcomes = self.gather(outcome)
        for host, outcome in enumerate(outcomes):
            if "error" in outcome:
                raise UserError(f"On host {host}: {outcome['error']}")
        return [outcome["result"] for outcome in outcomes]
