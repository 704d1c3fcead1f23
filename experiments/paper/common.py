"""Brings `../shared.py` to the scripts of this folder, so that each of them can be run by its path."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from shared import *  # noqa: F403
