"""The keys that say how a camera's files are read, wherever a table names such files."""

from contextlib import suppress
from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from ..errors import InputError
from ..files.settings import Table
from ..files.storage import StrPath
from ..frames.frames import Frames
from ..frames.hints import COLOURS, RawLayout, bayer_name, colour_name, row_order_name

READING_KEYS = ("colour", "bayer", "row_order")
"""Those that frames can show by themselves."""
_GREEN_FROM_M, _RED_FROM_M = 490e-9, 590e-9
"""Where the curves of ordinary colour filters cross."""


def _checked_layout(text: str) -> str:
    RawLayout.parse(text)
    return text


class FrameKeys(Table):
    """Shared by `[sh]`, `[camera]` and a scheme's `[[images]]`."""

    colour: Annotated[str, AfterValidator(colour_name)] | None = None
    bayer: Annotated[str, AfterValidator(bayer_name)] | None = None
    raw: Annotated[str, AfterValidator(_checked_layout)] | None = None
    row_order: Annotated[str, AfterValidator(row_order_name)] | None = None

    @model_validator(mode="after")
    def _check_one_colour(self) -> Self:
        if self.mosaic and self.colour not in (None, *COLOURS):
            raise ValueError('a Bayer mosaic gives one colour; or set bayer = "none" to take its pixels as they are')
        return self

    @property
    def mosaic(self) -> tuple[str, str] | None:
        """The pattern and the colour that is taken, if the frames are said to be mosaics."""
        if self.bayer is None or self.bayer == "none":
            return None
        wavelength_m = getattr(self, "wavelength_m", None) or _GREEN_FROM_M
        return self.bayer, self.colour or COLOURS[(wavelength_m < _RED_FROM_M) + (wavelength_m < _GREEN_FROM_M)]

    def frames_in(self, source: StrPath) -> Frames:
        """Read as the keys say. No mosaic is looked for: a dark or a flat would not show it as the frames do."""
        bayer, colour = self.mosaic or ("none", self.colour)
        return Frames(source, colour=colour, bayer=bayer, raw=self.raw, row_order=self.row_order)

    def reading_of(self, source: StrPath, *others: StrPath | None) -> dict[str, str]:
        """The keys that are not set, as a source of lit frames shows them, so that all other files are read alike.

        If it does not state the order of its rows, the first of the `others` that does decides that.
        """
        frames = Frames(source, colour=self.colour, bayer=self.bayer, raw=self.raw, row_order=self.row_order)
        colour, bayer = (None, None) if self.mosaic else frames.colours()
        row_order = frames.row_order() or self.row_order_in(*others)
        found = zip(READING_KEYS, (colour, bayer, row_order), strict=True)
        return {key: value for key, value in found if value and value != getattr(self, key)}

    def row_order_in(self, *sources: StrPath | None) -> str | None:
        """The first that is stated. A source that cannot be read is reported where it is needed."""
        for source in filter(None, sources):
            with suppress(InputError):
                if order := self.frames_in(source).row_order():
                    return order
        return None
