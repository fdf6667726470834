"""The layouts of a table, each turned into the one long form."""
