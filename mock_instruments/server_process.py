"""The child of `serve_apart`. It serves until its input closes."""

import json
import sys

from tdas.base.children import private_input
from tdas.base.errors import TdasError
from tdas.mock_instruments.bench import Bench
from tdas.mock_instruments.server import MockServer

if __name__ == "__main__":
    _input = private_input()
    try:
        print(json.dumps(MockServer(Bench(**json.loads(sys.argv[2])), sys.argv[1]).table), flush=True)
    except TdasError as error:
        print(json.dumps(str(error)), flush=True)
    _input.read()
