"""The course of each oscillation in time: whether it changes, grows, or is forced for a while.

A fitted model assumes that the system is the same throughout the record. These modules check that
assumption, one oscillation at a time, from the record itself. So they serve any model.

    isolation  One oscillation as a single signal at about eight samples a cycle.
    change     The test for a change in its damping or frequency, and its values before and after.
    forcing    Its envelope, which tells a forced oscillation and gives its start, end and peak.
    findings   What those say of one oscillation, as its flags, its change and its episode.
    harmonics  Which oscillations are harmonics of others.
    review     The entry point, which applies those to every oscillation of a fit.

A threshold that is called tuned was set on the records of `bench/changes.py` with seed 0. The published
figures are measured with other seeds.
"""
