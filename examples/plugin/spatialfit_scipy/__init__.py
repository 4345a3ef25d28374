"""An example plugin. Its entry points are in pyproject.toml."""

from pathlib import Path

FORMS = Path(__file__).parent / "forms.sfit"
