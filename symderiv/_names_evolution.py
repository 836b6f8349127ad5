"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {"price": "derive.price", "Family": "systems.family"}
