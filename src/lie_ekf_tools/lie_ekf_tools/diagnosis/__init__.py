"""Finds the setting, or the event, that makes a drive's sensors disagree.

clocks, twists,       faults that show without a fit, and spans that no setting explains
  worlds, events
readings, sightings   each robot's tracks and markers, ready to be compared
unknowns              every correction to the fleet file, as one vector
motion, views,        comparisons between sensors over a few seconds, given that vector
  fixes, evidence
hypotheses            the simple explanations
screening, fitting,   which of them fits
  search
remedies, edits       that one in words, and as lines for the fleet file
verdict               `diagnose`, which does it all
trial, symptoms       replays with and without the remedies, and the causes in place of symptoms
"""
