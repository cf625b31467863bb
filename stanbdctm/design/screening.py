"""Warns of values that are probably not what the user meant."""

import pandas as pd

from stanbdctm.design.design import Design


def screen(design: Design, frame: pd.DataFrame) -> None:
    """Look through the training rows."""
