"""The life of a mock that serves from a thread of its own."""

import threading
from collections.abc import Callable
from typing import Self


class Serving:
    """Serves from `_begin` until `close`. The function that serves must return once `_stopped` is set."""

    def _begin(self, serve: Callable[[], None]) -> None:
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop serving. The bench is left as it is."""
        self._stopped.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
