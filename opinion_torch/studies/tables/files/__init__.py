"""From files and data frames to a `Table` of raw cells."""
