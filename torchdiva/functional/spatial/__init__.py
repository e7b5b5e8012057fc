"""Telling sources apart by where they are: noise, mixture models and beamformers."""
