"""What the report and the live page share. Python reduces a run to each panel's figures, and `assets/` draws them."""

from typing import Any

Json = dict[str, Any]
