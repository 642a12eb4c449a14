"""One module a paper: its equations, tables and figures, regenerated through the public API."""
