"""A DataFrame that says what it is."""

import html

import pandas as pd


class Captioned(pd.DataFrame):
    """Shown with `attrs["caption"]` above it, as are its slices."""

    @property
    def _constructor(self) -> type:
        return Captioned

    def __repr__(self) -> str:
        caption = self.attrs.get("caption")
        return f"{caption}\n" * bool(caption) + repr(pd.DataFrame(self))

    def _repr_html_(self) -> str:
        caption = html.escape(self.attrs.get("caption", ""))
        return f"<p>{caption}</p>{pd.DataFrame(self)._repr_html_()}"  # type: ignore[operator]

    def __reduce__(self) -> tuple:
        """As a plain frame, which opens without this package."""
        return pd.DataFrame, (pd.DataFrame(self),)


def captioned(frame: pd.DataFrame, caption: str) -> pd.DataFrame:
    frame = Captioned(frame)
    frame.attrs["caption"] = caption
    return frame
