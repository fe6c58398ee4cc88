"""The mode meter: each mode's frequency and damping over sliding spans of a long record.

`api.track` is the entry point. The other modules, in the order in which a record passes through them:

    options    The keywords of `track`, from which its flags derive.
    series     The record as a few components at a modest rate, one set for each band of frequencies.
    tones      The sinusoids in them, with their starts and ends.
    spans      The poles of every span, with their errors, from sums that the spans share.
    forcing    The forced oscillations that hide among those poles, and how all are kept out of the modes.
    identity   Which poles of successive spans are one mode.
    judging    Each mode's intervals, flags and verdicts, and the events that they show.

A threshold that is called tuned was set on the records of `bench/track.py` with seed 0. The published figures
are measured with other seeds, which also draw other grids.
"""
