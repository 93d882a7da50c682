"""From the text after a flag to its value, with an error that says what to write."""

import argparse
import math


def number(text: str, advice: str = "") -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a finite number. Write decimals with a point, and put spaces between "
            f"values.{advice}"
        )
    return value


def forecast(text: str) -> float:
    return number(text, " A table of forecasts goes in --forecast-file.")


def size(text: str) -> float:
    if number(text) < 0:
        raise argparse.ArgumentTypeError(f"must be at least 0, but is {text}")
    return float(text)


def factor(text: str) -> float:
    if number(text) <= 0:
        raise argparse.ArgumentTypeError(f"must be above 0, but is {text}")
    return float(text)


def share(text: str) -> float:
    if not 0 < number(text) < 1:
        raise argparse.ArgumentTypeError(
            f"must lie strictly between 0 and 1, but is {text}. Write 95 percent as 0.95."
        )
    return float(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, but is {text}")
    return int(text)


def position(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a position; the first is 1")
    return int(text) - 1


def yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no", "true", "false"):
        raise argparse.ArgumentTypeError(f"must be yes or no, not {text!r}")
    return text.lower() in ("yes", "true")
