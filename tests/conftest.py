import os
from pathlib import Path

from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")

# Commands run as subprocesses must use this checkout, wherever they start.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])
