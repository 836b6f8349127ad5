"""Public names, and the modules that hold them."""

NAMES: dict[str, str] = {
    "compare": "report.compare",
    "plot": "report.plot",
    "report": "report.document",
}
