"""From draws to summaries, effects and predictions, in NumPy."""
