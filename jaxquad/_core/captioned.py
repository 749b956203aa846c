"""A DataFrame that says what it is."""

import html

import pandas as pd


class Captioned(pd.DataFrame):
    """Shown with `attrs["caption"]` above it. What is computed from it is a plain frame."""

    def __repr__(self) -> str:
        return f"{self.attrs['caption']}\n{super().__repr__()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.attrs['caption'])}</p>{pd.DataFrame(self)._repr_html_()}"  # type: ignore[operator]

    def __reduce__(self) -> tuple:
        """As a plain frame, which opens without this package."""
        return pd.DataFrame, (pd.DataFrame(self),)


def captioned(frame: pd.DataFrame, caption: str) -> pd.DataFrame:
    frame = Captioned(frame)
    frame.attrs["caption"] = caption
    return frame
