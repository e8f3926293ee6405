"""Finds the setting that makes a recording's sensors disagree, without running the filter.

recording, readings,  each robot's samples, as the fleet file says to take them
  sightings
unknowns              every correction to the fleet file, as one vector
motion, views,        comparisons between sensors over a few seconds, given that vector
  sources, evidence
hypotheses            the simple explanations
screening, fitting,   which of them fits
  search
remedies, edits       that one in words, and as lines for the fleet file
verdict               `diagnose`, which does it all
symptoms              the causes in place of what the localizers made of them
"""
