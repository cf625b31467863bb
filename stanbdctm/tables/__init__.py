"""Tables: clean columns, dates, codes, missing values and suspect values."""
