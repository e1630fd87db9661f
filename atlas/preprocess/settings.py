"""The recipe's `[preprocess]` section. Needs no torch."""

from typing import Literal

from atlas.section import Section

Switch = Literal["auto", "off"]


class PreprocessSettings(Section):
    """With `auto`, a scan is repaired only if it shows the flaw. `register` follows the release."""

    outline: Switch = "auto"
    """Replace an outline that is not the brain's: a whole head, or a loose, tight or partial mask."""
    bias: Literal["auto", "n4", "off"] = "auto"
    """Remove a bias field that the reference does not have. `n4` corrects every scan by itself with N4."""
    spikes: Switch = "auto"
    """Replace voxels that are far brighter than any tissue."""
    wraparound: Switch = "auto"
    """Restore unsigned values that were stored as negative ones."""
    channels: Switch = "auto"
    """Align a further channel rigidly to the first, if the head moved between them."""
