"""The one notion of time: a return belongs to a period, and only equal periods are paired.

This needs pandas, so code that also serves plain arrays imports it on first use.
"""

from jaxquad._core.dates.matching import comparable

__all__ = ["comparable"]
