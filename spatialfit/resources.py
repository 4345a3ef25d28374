"""Where the grammar and the ready models are: inside a wheel, or beside a checkout's package."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE if (_PACKAGE / "grammar").is_dir() else _PACKAGE.parent

GRAMMAR = _ROOT / "grammar" / "sfit.lark"
MODELS = _ROOT / "models"
FORM_LIBRARY = MODELS / "forms.sfit"
