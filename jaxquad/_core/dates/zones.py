"""The day that a time stamp stands for, in whichever zone it is written."""

from collections.abc import Mapping
from itertools import permutations

import numpy as np
import pandas as pd

_DAY = pd.Timedelta(days=1)


def possible_days(stamps: pd.DatetimeIndex) -> list[pd.DatetimeIndex]:
    """The day of each stamp, and a second reading if the stamps leave it in doubt.

    Midnight in Berlin is the evening before in UTC, and so is the close in New York.
    Only the days of the week, or of the month, tell them apart.
    """
    wall = stamps.tz_localize(None)
    same = wall.normalize()
    if wall.is_normalized:
        return [same]
    if stamps.tz is not None and (utc := stamps.tz_convert(None)).is_normalized:
        is_evening_close = (same.day_of_week < 5).all() and (utc.day_of_week >= 5).any()
        return [same if is_evening_close else utc]
    hours = np.unique((wall - same) / pd.Timedelta(hours=1))
    is_utc = str(stamps.tz) == "UTC"
    if hours.tolist() == [0, 23]:  # London's midnights
        return [wall.ceil("D")]
    # Zones differ by half hours, and daylight saving time by one.
    if np.ptp(hours) > 1 or (hours % 0.5).any():
        return [same]
    if hours[0] >= (13 if is_utc else 18):
        other = same + _DAY
    elif 0 < hours[0] < 9 and stamps.tz is not None and not is_utc:
        other = same - _DAY  # A close in the west, by a clock in the east.
    else:
        return [same]

    may_be_utc = is_utc or (stamps.tz is None and hours[0] >= 22)
    in_doubt = [same, other] if may_be_utc else [same]
    if pd.Series(same.sort_values()).diff().median() >= 26 * _DAY:
        if (other.day == 1).all():
            return in_doubt
        return [other] if (other.day <= 4).all() else [same]
    on_weekdays = [days for days in (same, other) if (days.day_of_week < 5).all()]
    return on_weekdays if len(on_weekdays) == 1 else in_doubt


def on_like_weekdays(
    stamps: Mapping[str, pd.DatetimeIndex], days: Mapping[str, pd.Index]
) -> dict[str, pd.DatetimeIndex]:
    """The `days` that the stamps were given, checked against those of the other tables.

    Sunday to Thursday is a week in Riyadh, and one of Tokyo's midnights seen from the west.
    """
    given = {name: pd.DatetimeIndex(each) for name, each in days.items()}
    for name, other in permutations(given, 2):
        wall = stamps[name].tz_localize(None)
        same, theirs = wall.normalize(), weekdays(given[other])
        if wall.is_normalized or len(theirs) != 5 or weekdays(given[name]) == theirs:
            continue
        if weekdays(same) == theirs:
            given[name] = same
        elif (wall.minute % 30 == 0).all() and theirs in map(
            weekdays, (same + _DAY, same - _DAY)
        ):
            raise ValueError(
                f"{name} is stamped {stamps[name][0]}, and its week is a day off that of "
                f"{other}; {remedy(stamps[name])}"
            )
    return given


def remedy(stamps: pd.DatetimeIndex) -> str:
    localise = "tz_localize('UTC')." * (stamps.tz is None)
    return (
        "if a time zone moved the index, convert it to its market's zone, as "
        f"{localise}tz_convert('Europe/Berlin') does, and otherwise drop the times with "
        "normalize()"
    )


def weekdays(days: pd.DatetimeIndex) -> set[int]:
    return set(days.day_of_week.unique().tolist())


def in_one_zone(stamps: Mapping[str, pd.DatetimeIndex]) -> dict[str, pd.DatetimeIndex]:
    """Stamps that share instants, by the same clock: one that shows midnight, if any."""
    zoned = [each for each in stamps.values() if each.tz is not None]
    zoned.sort(key=lambda each: not each.is_normalized)
    return {
        name: own
        if own.tz is None or own.is_normalized
        else own.tz_convert(next(z.tz for z in zoned if len(own.intersection(z))))
        for name, own in stamps.items()
    }


def as_instants(stamps: Mapping[str, pd.DatetimeIndex]) -> dict[str, pd.DatetimeIndex]:
    zoned = [name for name, index in stamps.items() if index.tz is not None]
    plain = [name for name in stamps if name not in zoned]
    if zoned and plain:
        raise ValueError(
            f"{zoned[0]} has a time zone but {plain[0]} has none; give it its own, "
            "as tz_localize('Europe/Berlin') does"
        )
    return {
        n: index.tz_convert("UTC") if zoned else index for n, index in stamps.items()
    }
