"""A way in which the rows are not independent."""

from typing import NamedTuple


class Finding(NamedTuple):
    """What to tell the user, and the labels of the curves that the fault makes too wiggly."""

    text: str
    curves: list[str]

    def explains(self, note: str) -> bool:
        """Whether a note on a prior is about one of these curves, and so about a symptom.

        A lambda far in its prior's tail is none: that comes of precise data, whatever their noise.
        """
        return "far in the tail" not in note and any(f" {label}" in note for label in self.curves)
