"""Typeset display of results in a notebook."""

from importlib import import_module


class Displayable:
    """A result that ``report/notebook.py`` knows how to show."""

    def _repr_html_(self) -> str | None:
        # Looked up when a notebook asks, so that no result depends on the report layer.
        html: str | None = import_module(f"{__package__}.report.notebook").notebook_html(self)
        return html
