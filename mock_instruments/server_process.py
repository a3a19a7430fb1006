"""The child of `serve_apart`. It serves until its input closes."""

import json
import sys

from tdas.base.errors import TdasError
from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.server import MockServer

if __name__ == "__main__":
    try:
        print(json.dumps(MockServer(Bench(**json.loads(sys.argv[2])), sys.argv[1]).table), flush=True)
    except TdasError as error:
        print(json.dumps(str(error)), flush=True)
    sys.stdin.read()
