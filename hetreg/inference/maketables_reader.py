"""Let maketables see absorbed effects.

Its reader for statsmodels claims a Fit before the plug-in hooks are tried, and knows no effects.
Its public function registers a reader only after that one, so this goes to the list itself.
"""

from __future__ import annotations

import sys
from typing import Any


def show_effects(fit_class: type) -> None:
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    base: Any = getattr(module, "StatsmodelsExtractor", None)
    if not (readers and base) or any(type(reader).__module__ == __name__ for reader in readers):
        return

    class Reader(base):  # type: ignore[misc]
        STAT_MAP = base.STAT_MAP | {"r2_within": "rsquared_within"}

        def can_handle(self, model: Any) -> bool:
            return isinstance(model, fit_class)

        def fixef_string(self, model: Any) -> Any:
            return model.__maketables_fixef_string__

    readers.insert(0, Reader())
