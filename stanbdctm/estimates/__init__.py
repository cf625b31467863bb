"""Averages, slopes and contrasts on the outcome's scale."""
