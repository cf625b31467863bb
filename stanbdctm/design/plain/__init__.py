"""What the plain program needs of a design: rows in the table's units, and the way to its terms."""
