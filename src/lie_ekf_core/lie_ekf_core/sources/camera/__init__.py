"""Cameras that see square markers: the one source whose model is compiled."""
