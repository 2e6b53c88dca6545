"""Designs and fitted models: from a frame to a sampler of its treatment."""
