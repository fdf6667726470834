"""From cells to times: dates, ranges of dates, numbers and named waves."""
