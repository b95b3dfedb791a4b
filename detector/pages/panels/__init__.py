"""This package holds the figures, or *panels*, that the report and the live page share.

Python reduces a run to the numbers that each panel needs, and the scripts in `assets/` draw them.
"""

from typing import Any

Json = dict[str, Any]
