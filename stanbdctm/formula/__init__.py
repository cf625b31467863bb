"""From a formula's text to its terms, and to the values of its expressions."""
