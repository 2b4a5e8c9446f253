"""The key that says what to write beside the layers."""

from typing import Annotated

from pydantic import Field

Outputs = Annotated[
    list[str], Field(default_factory=list, max_length=0, description="What to write beside the layers and the summary.")
]
