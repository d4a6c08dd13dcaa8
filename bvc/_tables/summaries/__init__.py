"""Tell the rows and columns that summarise others (means, ranges, totals) from the readings."""
