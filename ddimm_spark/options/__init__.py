"""The options of a fit or a simulation, declared once for keywords, flags and TOML."""
